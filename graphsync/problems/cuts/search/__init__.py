"""The search for a good cut. It proves nothing; docs/internals/cut-search.md has a map."""
