"""Proofs that earlier releases saved, in format versions 1 and 2, still open and check."""

from pathlib import Path

import pytest
from released_inputs import INPUTS

import graphsync as gs

FILES = sorted(Path(__file__).with_name("released").glob("*.npz"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_released_proof_holds(path):
    name = path.stem.rpartition("_v")[0]
    check = gs.check_proof(INPUTS[name], path)
    assert check.ok and any("is possible: relaxation" in line for line in check.confirmed), check
    assert gs.load_solution(path).bound is not None
    if name.startswith("exact"):  # those releases saved no evidence for a search tree
        assert check.not_replayed and not any("optimal" in line for line in check.confirmed)
    elif name in ("cut", "odd_cycles", "qubo", "poses", "rotations"):
        assert not check.not_replayed
