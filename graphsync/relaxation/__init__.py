"""The way from a `Problem` into the staircase, and from its outcome back to a `Solution`.

`problem.py` defines the problems, and `embedding.py` reduces the general ones to the plain form.
`relax.py` solves one, from a start that `warm_start.py` makes, and `to_solution.py` states the
outcome in the problem's own terms. `graph_rows.py` builds the problems of cuts and communities.
"""
