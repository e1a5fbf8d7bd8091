"""Readers of QUBO and Ising files. `read.py` detects the format and calls the module for it."""

from graphsync.io.qubo.read import FORMATS, parse_qubo, read_qubo

__all__ = ["FORMATS", "parse_qubo", "read_qubo"]
