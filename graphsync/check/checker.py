"""`check_proof`: recompute the claims of a saved result from the input that it is about."""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from os import PathLike
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from graphsync.check import inputs
from graphsync.check.replay import Check, Refuted, Replay, require

__all__ = ["Check", "check_proof", "listed"]

# For each kind of task, what to call it, and the module that checks it. Such a module has a
# function `check(replay, given)`, and `PROOFS`, the names of the proofs that the problem can have.
KINDS = {
    "cut": ("Max-Cut", "cuts"),
    "qubo": ("QUBO", "cuts"),
    "ising": ("Ising model", "cuts"),
    "modularity": ("communities", "communities"),
    "poses": ("pose graph", "poses"),
    "synchronization": ("synchronization", "synchronization"),
    "relaxation": ("semidefinite program", "semidefinite"),
}
# What NumPy and Python raise when saved arrays or options have the wrong shape or type.
MISFITS = LookupError, ValueError, TypeError, AttributeError, ArithmeticError
BARE_RELAXATION = (
    ". The file holds only a relaxation, which was taken to be that of Max-Cut, or of the chordal "
    "cost with no ranges. For any other problem, save the whole result"
)


def check_proof(problem: Any, path: str | PathLike[str]) -> Check:
    """Check a saved result against its input, with none of the solver's code.

    Args:
        problem: What the solving call was given. For `solve_ising`, the pair (h, J).
        path: A file that `save_solution` or `-o FILE.npz` wrote.

    Returns:
        A `Check`, which is true unless a claim was refuted. Its `confirmed` and `not_replayed` list
        the other claims, and `problem` says with which options the file was solved.

    Raises:
        InputError: If the file is damaged, or `problem` cannot be read.

    Example:
        >>> save_solution("proof.npz", max_cut(G))
        >>> check = check_proof(G, "proof.npz")
        >>> check.ok and not check.not_replayed
        True
    """
    saved = inputs.load_claims(path)
    task = {"kind": inputs.kind_of(problem), **saved["task"]}
    replay = Replay(saved, task)
    try:
        require(task["kind"] in KINDS, f"the file is about an unknown problem, {task['kind']!r}")
        replay.check.problem = _described(task, replay.has_answer)
        module = import_module(f"graphsync.check.{KINDS[task['kind']][1]}")
        given = inputs.read(problem, task)
        # The matrices are small, so BLAS threads would mostly wait for each other.
        with np.errstate(all="ignore"), _thread_pools().limit(limits=1):
            module.check(replay, given)
            replay.finish(module.PROOFS)
    except inputs.InputError:
        raise
    except Refuted as error:
        replay.check.failure = str(error)
    except MISFITS as error:
        replay.check.failure = f"the saved arrays do not fit this input ({error})"
    if replay.check.failure and not replay.has_answer and task["kind"] != "relaxation":
        replay.check.failure += BARE_RELAXATION
    return replay.check


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding the loaded BLAS libraries takes longer than a small check."""
    return ThreadpoolController()


def _described(task: Mapping[str, Any], has_answer: bool) -> str:
    """The kind of problem and its options, such as "communities (k=2, resolution=1.0)"."""
    name = KINDS[task["kind"]][0]
    if not has_answer and task["kind"] != "relaxation":
        return f"{name} (the relaxation alone; the file holds no answer)"
    # The options for reading a file do not apply here, since the input has been read already.
    options = listed({key: task[key] for key in task if key not in ("kind", "reading")})
    return f"{name} ({options})" if options else name


def listed(options: Mapping[str, Any]) -> str:
    """The options that are in use, as text."""
    shown = []
    for name, value in options.items():
        if name in ("weight", "measurement"):  # each names an attribute, by default its namesake
            in_use = value != name
        else:
            in_use = value is not None and value is not False and value != []
        if in_use:
            shown.append(f"{name}={_abridged(value)}")
    return ", ".join(shown)


def _abridged(value: object) -> str:
    if isinstance(value, list | dict) and len(value) > 4:
        return f"{len(value):,} entries"
    return repr(value)
