"""Readers for the graph formats that are only rows of fields, and must be told apart by shape."""
