"""Exact maximum cuts of graphs with a small treewidth, by variable elimination."""
