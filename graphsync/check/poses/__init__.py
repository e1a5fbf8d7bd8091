"""Checks the result for a pose graph."""

from graphsync.check.poses.claims import PROOFS, check

__all__ = ["PROOFS", "check"]
