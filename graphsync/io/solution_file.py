"""Saved results: `.npz` files of plain arrays and JSON. Loading one never unpickles anything.

docs/checking.md lists the arrays.
"""

import json
import os
import tokenize
import zipfile
import zlib
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.results.partition import Partition
from graphsync.results.solution import Certificate, Solution, Step
from graphsync.tables.decoding import PathLike, unreadable
from graphsync.tables.limits import check_limit
from graphsync.tables.writing import whole_file

# Version 1 holds the relaxation. Version 2 adds the task and the answer, and version 3 the evidence
# for every kind of proof. All versions stay readable.
FORMAT_VERSION = 3
NUMBERS = ("value", "bound", "gap", "seconds", "rounding", "noise")
# The errors that a damaged archive can cause in zipfile, NumPy's parser and json.
DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    MemoryError,
    SyntaxError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def save_solution(path: PathLike, solution: Any) -> None:
    """Save a result with its proof, for `check_proof`, `load_solution` and `--init`.

    Args:
        path: The file to write. It is replaced only once the new one is complete.
        solution: What a solving call returned. Node labels that are numbers, text or tuples of
            these are kept, and any other label is saved as its `str`.

    Example:
        >>> save_solution("cut.npz", max_cut(G))
    """
    result = solution
    solution = getattr(result, "relaxation", result)
    if not isinstance(solution, Solution):
        raise InputError(f"a {type(solution).__name__} is not a Solution. Pass a solve's result.")
    certificate = solution.certificate
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "factor": solution.factor,
        "rank": solution.rank,
        "status": solution.status,
        "certificate_method": certificate.method,
        "failure_probability": certificate.failure_probability,
        "history": _as_json(solution.history),
    }
    for key in NUMBERS:
        arrays[key] = np.nan if getattr(solution, key) is None else getattr(solution, key)
    if isinstance(certificate.dual, list):
        arrays["dual_sizes"] = np.array([len(block) for block in certificate.dual], np.int64)
        arrays["dual"] = np.concatenate([np.zeros(0), *map(np.ravel, certificate.dual)])
    else:
        arrays["dual"] = certificate.dual
    arrays |= _nodes("nodes", solution.nodes)
    if getattr(result, "task", None):
        arrays |= _answer(result)
    with whole_file(path, "wb") as file:
        np.savez(file, **arrays)


def _nodes(key: str, nodes: Sequence[Hashable]) -> dict[str, Any]:
    """Node labels as an array of integers if they are that, and otherwise as JSON."""
    if all(type(node) is int and abs(node) < 2**63 for node in nodes):
        return {key: np.array(nodes, np.int64)}
    return {f"{key}_json": _as_json(list(nodes))}


def _answer(result: Any) -> dict[str, Any]:
    """What a result claims beyond its relaxation, and what a checker needs to replay that."""
    arrays = _answer_arrays(result) | _nodes("answer_nodes", result.nodes)
    arrays |= {"task": _as_json(dict(result.task)), "answer_value": result.value}
    arrays["answer_optimal"] = bool(result.optimal)
    if result.proof is not None:
        arrays |= {"answer_bound": result.bound, "answer_proof": result.proof.proof}
        arrays["answer_failure_probability"] = result.proof.failure_probability
        arrays["answer_evidence_capped"] = result.proof.capped
        arrays |= {f"evidence_{key}": part for key, part in (result.proof.evidence or {}).items()}
    return arrays


def _answer_arrays(result: Any) -> dict[str, Any]:
    kind = result.task["kind"]
    if kind == "poses":
        landmarks = getattr(result, "certified_landmarks", None) or result.landmarks
        poses = result.certified_poses.array
        return {"answer": poses, "landmarks": landmarks.array, "rejected": result.rejected}
    if kind == "synchronization":
        return {"answer": result.elements.array}
    return {"answer": result.labels}


def load_solution(path: PathLike) -> Solution:
    """Load the relaxation's `Solution` from a file that `save_solution` or `-o FILE.npz` wrote.

    The bound is taken from the file as it stands. Use `check_proof` to verify it.

    Example:
        >>> better = max_cut(G, init=load_solution("cut.npz"), effort=10)
    """
    with _opened(path) as arrays:
        return _solution(arrays)


def load_start(path: PathLike) -> Solution | Partition:
    """The start for `--init`: the saved relaxation, with the saved labels if there are any."""
    with _opened(path) as arrays:
        solution = _solution(arrays)
        if "answer" not in arrays or arrays["answer"].dtype.kind != "i":
            return solution
        return Partition(
            nodes=_saved_nodes(arrays, "answer_nodes"),
            labels=arrays["answer"],
            value=float(arrays["answer_value"]),
            bound=np.inf,
            gap=1.0,
            optimal=False,
            seconds=0.0,
            relaxation=solution,
        )


def load_claims(path: PathLike) -> dict[str, Any]:
    """All arrays of a saved file, with `task`, `nodes`, `answer_nodes` and `dual` decoded."""
    with _opened(path) as arrays:
        solution = _solution(arrays)
        claims = {key: arrays[key] for key in arrays}
        claims |= {"nodes": solution.nodes, "dual": solution.certificate.dual, "task": {}}
        if any(key.startswith(("task", "answer", "evidence_")) for key in arrays):
            claims["task"] = dict(json.loads(arrays["task"].tobytes()))
            if not isinstance(claims["task"].get("kind"), str):
                raise ValueError("its task names no kind of problem")
            if not isinstance(claims["task"].get("reading", {}), dict):
                raise ValueError("its task has no valid options for reading the input")
            claims["answer_nodes"] = _saved_nodes(arrays, "answer_nodes")
        return claims


def as_saved(nodes: Sequence[Hashable]) -> Sequence[Hashable]:
    """The labels as they would come back from a file."""
    return _saved_nodes(_nodes("nodes", nodes), "nodes")


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    """The file's arrays. Any error of a damaged file, raised inside, becomes an `InputError`."""
    name = os.fsdecode(path)
    try:
        file = open(path, "rb")  # noqa: SIM115 (its errors differ from those of reading)
    except (OSError, ValueError) as error:
        raise unreadable(name, error) from None
    try:
        with file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            members = zipfile.ZipFile(file).infolist()
            packed = [member for member in members if member.compress_type != zipfile.ZIP_STORED]
            check_limit("UNPACKED_BYTES", sum(member.file_size for member in packed), name)
            if (version := int(arrays["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{name} has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade graphsync."
                )
            yield arrays
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{name} is not a saved solution, or is damaged ({error}). Write one with -o FILE.npz."
        ) from None


def is_solution_file(path: PathLike) -> bool:
    """Is this an archive of NumPy arrays, whatever its name?"""
    try:
        with zipfile.ZipFile(path) as archive:
            return any(member.endswith(".npy") for member in archive.namelist())
    except DAMAGE:
        return str(path).lower().endswith(".npz")


def _solution(arrays: Any) -> Solution:
    factor = arrays["factor"]
    dual = arrays["dual"]
    if factor.ndim != 2 or factor.dtype.kind not in "fc" or not np.isfinite(factor).all():
        raise ValueError("the factor is not a finite matrix")
    if "dual_sizes" in arrays:
        sizes = arrays["dual_sizes"]
        pieces = np.split(dual, np.cumsum(sizes**2)[:-1])
        dual = [piece.reshape(d, d) for piece, d in zip(pieces, sizes.tolist())]
    numbers: dict[str, Any] = {key: float(arrays[key]) for key in NUMBERS if key in arrays}
    numbers = {key: None if np.isnan(number) else number for key, number in numbers.items()}
    method = str(arrays["certificate_method"])
    chance = float(arrays["failure_probability"])
    return Solution(
        factor=factor,
        nodes=_saved_nodes(arrays, "nodes"),
        rank=int(arrays["rank"]),
        status=str(arrays["status"]),
        certificate=Certificate(method, chance, dual),
        history=tuple(Step(*step) for step in json.loads(arrays["history"].tobytes())),
        **numbers,
    )


def _saved_nodes(arrays: Any, key: str) -> Sequence[Hashable]:
    if key in arrays:
        return list(map(int, arrays[key].tolist()))
    return list(map(_as_label, json.loads(arrays[f"{key}_json"].tobytes())))


def _as_json(content: Any) -> np.ndarray:
    text = json.dumps(content, default=lambda x: x.item() if isinstance(x, np.number) else str(x))
    return np.frombuffer(text.encode(), np.uint8)


def _as_label(saved: Any) -> Hashable:
    if isinstance(saved, dict):
        raise ValueError("a node's label is a mapping")
    return tuple(map(_as_label, saved)) if isinstance(saved, list) else saved
