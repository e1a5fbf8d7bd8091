"""Synchronization: finding group elements Q from measurements H_uv ≈ Q_u Q_vᵀ on a graph's edges.

docs/internals/synchronization.md explains the method, and has a map of this folder.
"""
