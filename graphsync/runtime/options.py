"""The options that every solving call takes, and their checks."""

from collections.abc import Callable
from math import inf
from numbers import Integral, Real
from threading import Event
from typing import Any, NamedTuple, TypedDict

import numpy as np

from graphsync.errors import InputError
from graphsync.runtime.communicator import one_process_error
from graphsync.runtime.progress import Step


class Options(TypedDict, total=False):
    """The common options. docs/reference.md describes each."""

    tol: float | None
    time_limit: float | None
    seed: int
    threads: int | None
    progress: bool | Callable[[Step], object] | None
    init: Any
    max_rank: int | None
    method: str
    comm: Any
    stop: Event | None


class Settings(NamedTuple):
    """The options that affect the answer, once checked. None leaves the choice to the problem."""

    tol: float | None
    seed: int
    init: Any
    max_rank: int | None
    method: str


def is_number(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


# For each option: a test of its value, and the words that tell the user what is allowed.
RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "tol": (lambda v: is_number(v, Real) and 0 < v < 1, "a number between 0 and 1, such as 1e-6"),
    "time_limit": (lambda v: is_number(v, Real) and 0 <= v <= inf, "seconds, not negative"),
    "seed": (lambda v: is_number(v, Integral) and v >= 0, "a whole number from 0"),
    "threads": (lambda v: is_number(v, Integral) and v >= 1, "a whole number from 1"),
    "progress": (lambda v: isinstance(v, bool) or callable(v), "True, False or a function"),
    "init": (lambda v: True, ""),  # each problem checks this itself
    "max_rank": (lambda v: is_number(v, Integral) and v >= 1, "a whole number from 1"),
    "method": (lambda v: isinstance(v, str) and v in ("auto", "rtr"), '"auto" or "rtr"'),
    "comm": (lambda v: hasattr(v, "Allgather"), "an mpi4py communicator"),
    "stop": (lambda v: callable(getattr(v, "is_set", None)), "a threading.Event"),
}


def check(options: Options) -> None:
    for name, value in options.items():
        if name not in RULES:
            raise TypeError(f"unexpected option {name!r}; the options are {', '.join(RULES)}")
        allowed, wanted = RULES[name]
        if value is not None and not allowed(value):
            raise InputError(f"{name}={value!r} is out of range: give {wanted}, or leave it out")


def check_flags(**flags: object) -> None:
    """Refuse each argument that is not True or False. The text "no" would count as true."""
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name}={value!r} is out of range: give True or False")


def for_one_process(options: Options, what: str) -> Options:
    """The options of a job that never runs across MPI ranks, which `what` names in the error.

    A communicator of a single rank is harmless, and is dropped.
    """
    comm = options.get("comm")
    if comm is None or not hasattr(comm, "Get_size"):
        return options  # `check` refuses what is not a communicator
    if comm.Get_size() > 1:
        raise one_process_error(what)
    return {**options, "comm": None}
