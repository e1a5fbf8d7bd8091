"""The sparse matrix M of a sum of squares trace(ZᵀMZ), and the factors that share its pattern."""

from functools import cached_property

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import Analysis
from graphsync.linalg.components import components
from graphsync.problems.poses.certified.kernels import pose_cost
from graphsync.problems.poses.certified.terms import Squares
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp.held import best_of_each

# Relative increases of a Laplacian's diagonal, tried in turn. If the weights lie far apart,
# rounding can cancel a pivot.
LAPLACIAN_DAMPING = 0, 4 * EPS, 1e2 * EPS, 1e6 * EPS
# A node's share of a diagonal shift is capped at this multiple of the median. Otherwise one node
# with a stiff prior would take all of it.
HEAVIEST_SCALE = 1e3


class IndefiniteLaplacian(InputError):
    """The positions have no minimum, because of rounding or of negative weights."""


class DataMatrix:
    """M for some `squares` on m nodes, as one of `blocks` for each term and a block `diagonal`."""

    def __init__(self, analysis: Analysis, squares: Squares) -> None:
        self.analysis = analysis
        self.squares = squares
        self.m = len(analysis.order)
        self.d = squares.d
        self.b = squares.b
        self.blocks = np.empty_like(squares.tail)
        self.diagonal = np.zeros((self.m, self.b, self.b))
        lost = np.zeros_like(self.diagonal)
        assemble = pose_cost.assembly(self.d, self.b, squares.has_head)
        assemble(squares, np.eye(self.b), self.blocks, self.diagonal, lost)
        self.diagonal += lost

    @cached_property
    def rotation_sizes(self) -> Array:
        """The mean diagonal entry of each node's rotation block. It is zero for a landmark."""
        return np.einsum("iaa->i", self.diagonal[:, : self.d, : self.d]) / self.d

    def scale(self, capped: bool) -> Array:
        """A positive size for each node's rotation rows, which the staircase calls D."""
        sizes = np.abs(self.rotation_sizes)
        if capped and sizes.max() > HEAVIEST_SCALE * sizes.min():
            sizes = np.minimum(sizes, HEAVIEST_SCALE * np.median(sizes[sizes > 0]))
        return sizes + (1e-12 * sizes.max() or 1e-100)

    def roots(self, weights: Array) -> Array:
        """The lowest node of each node's component, over the terms whose weight is not zero."""
        if weights.all():
            return self._roots_of_all_terms
        return components(self.m, self.squares.source, self.squares.target, weights != 0)

    @cached_property
    def _roots_of_all_terms(self) -> Array:
        return components(self.m, self.squares.source, self.squares.target)

    @cached_property
    def position_roots(self) -> Array:
        """`roots` over the translation terms. Each of these components is free to shift."""
        return self.roots(self.squares.translation_weight)

    @cached_property
    def pose_roots(self) -> Array:
        """`roots` over all terms. Each of these components is free to turn."""
        if not self.position_roots.any():
            return self.position_roots
        return self.roots(self.squares.rotation_weight + np.abs(self.squares.translation_weight))

    def degrees(self, weights: Array) -> Array:
        """The sum of the weights at each node, without self-loops."""
        source, target = self.squares.source, self.squares.target
        weights = weights * (source != target)
        return np.bincount(source, weights, self.m) + np.bincount(target, weights, self.m) + 0.0

    def laplacian(self, weights: Array, pool: ThreadPool) -> Cholesky:
        """A factor of the weighted Laplacian, with the heaviest node of each component grounded."""
        degrees = self.degrees(weights)
        grounded = best_of_each(-degrees, self.roots(weights))
        degrees[grounded] += np.where(degrees[grounded] > 0, degrees[grounded], 1.0)
        diagonal = degrees.reshape(-1, 1, 1)
        blocks = -weights.reshape(-1, 1, 1)
        factor = Cholesky.damped(self.analysis, diagonal, blocks, LAPLACIAN_DAMPING, pool=pool)
        if not factor.definite:
            raise IndefiniteLaplacian(
                "the weights lie too far apart for float64. Narrow their range."
            )
        return factor
