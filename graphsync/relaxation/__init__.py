"""The layer between a user's `Problem` and the solver, the Riemannian staircase in `sdp/`.

`problem.py` defines the problems. `embedding.py` reduces them to the form that the solver needs,
with real entries and identity blocks of one size. `relax.py` runs the solver, from a start that
`warm_start.py` makes, and `to_solution.py` converts its outcome to a `Solution`. `graph_rows.py`
builds the problems of cuts and communities.
"""
