"""Proving a cut optimal: biconnected components, and branch and bound."""
