"""Solutions saved as .npz."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from graphsync import InputError, Solution, load_solution, save_solution
from graphsync.results.solution import Certificate, Step

SOLUTION = Solution(
    factor=np.array([[1.0, 0.0], [-1.0, 0.0]]),
    nodes=["a", (1, "b")],
    value=1.0,
    bound=1.25,
    gap=0.2,
    rank=1,
    status="time_limit",
    certificate=Certificate("lanczos", 1e-7, np.full((2, 1, 1), 0.625)),
    history=(Step("sweeps", 0.5, 2, 1.0, None),),
    seconds=0.75,
    rounding=1e-16,
)


def assert_same(a, b):
    for key in (
        "nodes",
        "value",
        "bound",
        "gap",
        "rank",
        "status",
        "history",
        "seconds",
        "rounding",
    ):
        assert getattr(a, key) == getattr(b, key), key
    assert np.array_equal(a.factor, b.factor)
    assert repr(a.certificate) == repr(b.certificate)
    assert [x.tolist() for x in a.certificate.dual] == [x.tolist() for x in b.certificate.dual]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"nodes": [7, -(2**62)], "bound": None, "gap": None},
        {"nodes": [2**70, np.int64(3)], "factor": np.eye(2) * 1j},
        {"certificate": Certificate("factorization", 0.0, [np.eye(2), np.ones((1, 1))])},
    ],
)
def test_round_trip(tmp_path, changes):
    save_solution(tmp_path / "saved", replace(SOLUTION, **changes))
    assert_same(load_solution(tmp_path / "saved"), replace(SOLUTION, **changes))


def test_format_version_1_stays_readable():
    assert_same(load_solution(Path(__file__).with_name("solution_v1.npz")), SOLUTION)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"format_version": 4}, "Upgrade"), ({"factor": np.array([{}])}, "not a saved solution")],
)
def test_later_versions_and_pickles_are_refused(tmp_path, changes, cause):
    with np.load(Path(__file__).with_name("solution_v1.npz")) as arrays:
        np.savez(tmp_path / "saved.npz", **{**arrays, **changes})
    with pytest.raises(InputError, match=cause):
        load_solution(tmp_path / "saved.npz")


def test_damage_is_never_read_as_another_solution(tmp_path):
    raw, rng = Path(__file__).with_name("solution_v1.npz").read_bytes(), np.random.default_rng(0)
    for at in rng.integers(len(raw), size=200):
        (tmp_path / "saved").write_bytes(
            raw[:at] + rng.bytes(1) + raw[at + rng.choice([1, 9999]) :]
        )
        try:
            assert_same(load_solution(tmp_path / "saved"), SOLUTION)
        except InputError as error:
            assert "saved" in str(error)
