"""Max-Cut, QUBO and Ising problems: a relaxation for the bound, and a search for the cut."""

from graphsync.problems.cuts.max_cut import Cut, max_cut, verify_cut
from graphsync.problems.cuts.objective import relaxation_of
from graphsync.problems.cuts.qubo import QuboResult, solve_ising, solve_qubo, verify_qubo
from graphsync.problems.cuts.qubo_models import Qubo, as_model
from graphsync.problems.cuts.search.search import search_cut

__all__ = [
    "Cut",
    "Qubo",
    "QuboResult",
    "as_model",
    "max_cut",
    "relaxation_of",
    "search_cut",
    "solve_ising",
    "solve_qubo",
    "verify_cut",
    "verify_qubo",
]
