"""What MPI needs beyond the communicator. Each rank owns a range of the nodes, and their rows.

- `ownership.py` gives the nodes of all ranks one numbering, and tells which rank owns each.
- `graph.py` and `problem.py` send each edge or block of the cost to the ranks that own its ends.
- `halo.py` keeps copies of the other ranks' rows that a rank's edges reach.
- `cost.py` lets the staircase multiply and sweep with those copies.
- `bipartition.py` and `signs.py` search for a cut.
- `solution.py` collects a solution on one rank, to be saved.

The search for communities shares its levels among the ranks by itself.
"""
