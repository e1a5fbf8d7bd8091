"""The Riemannian staircase, which solves every semidefinite relaxation in the package.

Start with `staircase.py` and docs/internals/staircase.md. Labels such as eq:S are those in the
LaTeX source of Boumal (2015, arXiv:1506.00575).
"""
