"""What the proof in `sdp.held` needs to know of a pose graph.

That is which nodes to hold in place, how far rounding has moved the data matrix, and the matrix's
products with error bounds.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.problems.poses.certified.data_matrix import DataMatrix
from graphsync.problems.poses.certified.kernels import pose_cost
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp.cost import Factored
from graphsync.sdp.held import HeldSystem, Image, best_of_each, held_proof
from graphsync.sdp.manifold import determinants

# The proof's factor usually rounds at most this many times worse than a similar matrix's factor.
SIMILAR_ROUNDING = 2.5
# The distance from the centre counts against holding a node, but only up to this multiple of the
# mean. A node that is heavier by its fourth power, as the world is under stiff priors, always wins.
FARTHEST = 1e4
TINY = 1e-300


class PoseProof:
    """Proves M − Λ ⪰ 0 for one data matrix M.

    `guess` is the rounding that the next factor is expected to have, row by row. The proof takes it
    off the diagonal beforehand, and has to factor again if it was too low.
    """

    def __init__(self, M: DataMatrix, pool: ThreadPool) -> None:
        self.M = M
        self.pool = pool
        self.guess: Array | None = None
        roots = M.pose_roots
        self.part = np.unique(roots, return_inverse=True)[1] if roots.any() else roots
        # With negative weights, M's diagonal understates the size of what was added up.
        tau = M.squares.translation_weight
        self.magnitudes = M.diagonal
        if (tau < 0).any():
            positive = M.squares._replace(translation_weight=np.abs(tau))
            self.magnitudes = DataMatrix(M.analysis, positive).diagonal
        self.entries = np.abs(np.einsum("iaa->ia", self.magnitudes))

    @cached_property
    def stiffness(self) -> Array:
        """About the least eigenvalue of each rotation block: how firmly the node holds others."""
        blocks = self.magnitudes[:, : self.M.d, : self.M.d]
        size = np.einsum("iaa->i", blocks) + TINY
        volumes = determinants(blocks / size[:, None, None])
        return np.maximum(volumes, EPS) * np.maximum(size, TINY)

    def central(self, t: Array) -> tuple[Array, Array]:
        """`heaviest`, with a preference for nodes near the centre of the positions t.

        The proof's rounding grows with the squared distance from the nodes that are held.
        """
        root = self.M.position_roots
        weight = self.entries[:, -1] / (self.entries[:, -1].max() or 1)

        def mean(values: Array) -> Array:
            """The weighted mean over each node's component."""
            if not root.any():
                return weight @ values / (weight.sum() or 1)
            return (np.bincount(root, weight * values) / (np.bincount(root, weight) + TINY))[root]

        distance = np.zeros(len(t))
        for column in t.T:
            distance += (column - mean(column)) ** 2
        return self.heaviest(np.minimum(1 + distance / (mean(distance) + TINY), FARTHEST) ** 4)

    def heaviest(self, penalty: Array | float) -> tuple[Array, Array]:
        """(the node whose rotation is held in each component, a mask of all rows that are held).

        Those are the nodes with the largest weight divided by their `penalty`.
        """
        M = self.M
        held = best_of_each(-self.stiffness / penalty, self.part)
        pinned = np.zeros((M.m, M.b), bool)
        pinned[held, : M.d] = True
        pinned[best_of_each(-self.entries[:, -1] / penalty, M.position_roots), M.d :] = True
        return held, pinned

    @cached_property
    def assembly_error(self) -> Array:
        """c such that the exact M is ⪰ the computed M − diag(c), also as a factor adds it up.

        A term adds w·vvᵀ for each row v of its residual. If v has k entries, and each product goes
        through n roundings of size u, then the error is at most n·k·u·|w|·diag(v²). Each further
        term between the same two nodes adds a rounding, and the diagonal blocks take one more.
        """
        M, squares = self.M, self.M.squares
        source, target = squares.source, squares.target
        sizes = self.entries.copy()
        loops = np.flatnonzero(source == target)
        if len(loops):  # their products cancel on the diagonal, but their errors do not
            lengths = (squares.tail[loops] ** 2).sum(axis=(1, 2)) + M.d
            if squares.has_head:
                lengths += (squares.head[loops] ** 2).sum(axis=(1, 2))
            weights = squares.rotation_weight[loops] + np.abs(squares.translation_weight[loops])
            np.add.at(sizes, source[loops], 4 * (weights * lengths)[:, None])
        pairs = np.sort(np.minimum(source, target) * M.m + np.maximum(source, target))
        repeated = pairs[1:][pairs[1:] == pairs[:-1]]
        roundings = M.b + 1.0 + np.bincount(np.concatenate(divmod(repeated, M.m)), minlength=M.m)
        entries = M.d + 2 + M.d * squares.has_head
        return EPS / 2 * (roundings * entries + 2 * M.b)[:, None] * sizes

    def image(self, Z: Array) -> Image:
        """M Z and ZᵀMZ with error bounds, for Z of shape (m, b, d)."""
        m, b, d = Z.shape
        image = Image(np.zeros(Z.shape), np.zeros((m, b)), np.zeros((m, d, d)), np.zeros(m))
        pose_cost.bounded_image(d, b)(self.M.squares, Z, tuple(image), np.empty((b, b)))
        return image

    def expect(self, relative: Array) -> None:
        """Set `guess` from the `relative` rounding of a similar factor."""
        self.guess = SIMILAR_ROUNDING * relative * self.entries

    def prove(
        self,
        Y: Array,
        t: Array,
        dual: Array,
        image: Callable[[Array], Image],
        stop: Callable[[], object],
    ) -> Factored:
        """Try to prove `dual`, or one as good, from the near minimiser (Y, t).

        `image` belongs to the matrix that the dual is for. That is M, or any matrix ⪰ M.
        """
        M = self.M
        if self.guess is None:
            self.guess = np.zeros(self.entries.shape)

        def factor(diagonal: Array) -> Cholesky:
            return Cholesky(M.analysis, diagonal, M.blocks, stop, self.pool)

        held, pinned = self.central(t)
        p = Y.shape[1]
        slices = np.concatenate([Y.reshape(M.m, -1, p), t.reshape(M.m, -1, p)], axis=1)
        system = HeldSystem(M.diagonal, self.assembly_error, self.part, held, pinned, factor, image)
        return held_proof(system, slices, dual, self.guess)
