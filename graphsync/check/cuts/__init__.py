"""Checks cuts, and QUBO and Ising models as cuts.

- `problem.py` states the problem, recomputes the answer's value, and picks the proof to replay.
- `precision.py` says when a gap counts as closed.
- `relaxations.py` bounds cuts by a dual solution, with odd cycles or triangles.
- `steps.py` replays an exact proof, on the graphs of `integer_graph.py`.
- `elimination.py` is variable elimination.
"""

from graphsync.check.cuts.problem import PROOFS, check

__all__ = ["PROOFS", "check"]
