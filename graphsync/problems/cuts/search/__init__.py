"""The heuristic search for a good cut. docs/internals/cut-search.md defines its terms."""
