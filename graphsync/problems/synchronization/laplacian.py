"""The squared loss on graphs with long paths, preconditioned by the connection Laplacian.

The connection Laplacian L is the graph Laplacian with d×d blocks. It has −w·H_uv in block (u, v),
and the weighted degrees D on its diagonal.

Sweeps of coordinate descent move information by one edge at a time, so a path of m nodes needs
about m² of them. A random start also makes the elements wind around along the path, which the trust
region undoes only slowly. But such graphs are cheap to factor. If a Cholesky factorization takes
less time than those sweeps would, L is factored once, and used in two ways:

- The start comes from inverse iteration, Y ← polar(L⁻¹DY), which approaches the eigenvectors that
  spectral synchronization uses (Singer, 2011). Taking each slice's polar factor at every step keeps
  the iterate from concentrating on one part of the graph.
- L⁻¹ preconditions the trust region, as in SE-Sync (Rosen, Carlone, Bandeira and Leonard, 2019).
  With little noise, L is close to the Hessian.

Each measurement enters L as the nearest multiple of an orthogonal matrix, which makes L positive
semidefinite for any data. Adding a positive number to the diagonal at one node of each component
makes it definite. None of this affects the cost itself or its proof.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from graphsync.linalg.blockcsr import BlockCSR
from graphsync.linalg.cholesky.factor import Cholesky, damping_ladder
from graphsync.linalg.components import components
from graphsync.problems.synchronization.groups import nearest_orthogonal
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run
from graphsync.sdp import manifold
from graphsync.sdp.cost import Point
from graphsync.sdp.costs.sparse import SparseCost

# Coordinate descent needs at least as many sweeps as a breadth-first search has levels. The
# Laplacian is used if its factorization takes no longer than this many matrix-vector products for
# each level.
PRODUCTS_PER_LEVEL = 4
# `plan_factor` overestimates the time to find a fill-reducing ordering, and would give up too soon.
# Its budget is therefore multiplied by this.
ORDERING_ALLOWANCE = 8
# Inverse iteration goes on while each step takes the loss to under this fraction of what it was.
STEP_RATIO = 0.9
# The most that the Laplacian's diagonal is raised, relatively, if rounding makes it indefinite.
MOST_DAMPING = 1e-6


class LaplacianCost(SparseCost):
    """The `SparseCost` of a squared loss, which uses the Laplacian where it is cheap."""

    has_tried_laplacian = False  # whether `factor_laplacian` has been called
    has_laplacian = False  # whether it succeeded

    def sweep(self, Y: Array, target: float, run: Run) -> tuple[Array, float] | None:
        """Replace the sweeps by inverse iteration, if the Laplacian is cheap to factor.

        That happens on the first call. Later calls then return None, which leaves all further
        descent to the trust region.
        """
        if not self.has_tried_laplacian and self.factor_laplacian(run):
            return self._inverse_iteration(Y, run), np.inf
        return None if self.has_laplacian else super().sweep(Y, target, run)

    def adapt(self, point: Point, products: int, run: Run) -> None:
        """The Laplacian does not depend on the point, and so is never renewed."""
        if not self.has_laplacian:
            super().adapt(point, products, run)

    def factor_laplacian(self, run: Run) -> bool:
        """Make the Laplacian the preconditioner if that is cheap. Return True on success."""
        self.has_tried_laplacian = True
        C = self.matrix
        has_weight = np.einsum("eab,eab->e", C.blocks, C.blocks) > 0
        roots = components(self.m, C.rows, C.indices[: len(C.blocks)], has_weight)
        budget = PRODUCTS_PER_LEVEL * _depth(C, roots) * self.product_seconds()
        if self.plan_factor(ORDERING_ALLOWANCE * budget) > budget:
            return False
        assert self.analysis is not None
        directions = nearest_orthogonal(C.blocks)
        weights = np.einsum("eab,eab->e", directions, C.blocks) / self.d
        degrees = np.bincount(C.rows, weights, self.m)
        degrees += self.scale * (roots == np.arange(self.m))
        factor = Cholesky.damped(
            self.analysis,
            degrees[:, None, None] * np.eye(self.d),
            weights[:, None, None] * directions,
            damping_ladder(4 * EPS, MOST_DAMPING),
            run.stopped,
            self.pool,
        )
        if factor.definite:
            self.preconditioner = factor
            self.has_laplacian = True
        return factor.definite

    def _inverse_iteration(self, Y: Array, run: Run) -> Array:
        """Return the best iterate. That is Y itself if Y is already a good warm start."""
        value = self.at(Y).value
        while not run.stopped():
            trial = manifold.as_factor(self.precondition(self.D[:, None] * Y), self.d)
            trial_value = self.at(trial).value
            if trial_value < value:
                Y = trial
            if not 0 < trial_value < STEP_RATIO * value:
                break
            value = trial_value
            run.progress.report("start", Y.shape[1], self.unit * value)
        return Y


def _depth(C: BlockCSR, roots: Array) -> int:
    """Return the number of levels in a breadth-first search of the largest component."""
    count = len(C.blocks)
    pattern = sp.csr_array((np.ones(count), C.indices[:count], C.indptr), (len(roots), len(roots)))
    root = int(np.bincount(roots).argmax())
    order, parents = breadth_first_order(pattern, root)
    node = order[-1]
    depth = 0
    while node != root:
        node = parents[node]
        depth += 1
    return depth
