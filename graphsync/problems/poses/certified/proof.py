"""What `sdp.held` needs to know of a pose graph: which nodes to hold, and the rounding in M."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.problems.poses.certified.kernels import pose_cost
from graphsync.runtime.arrays import EPS, Array
from graphsync.sdp.cost import Factored
from graphsync.sdp.held import HeldSystem, Image, best_of_each, held_proof
from graphsync.sdp.manifold import determinants

SIMILAR = 2.5  # the proof's factor rounds at most so many times worse than the preconditioner's


class PoseProof:
    """`edges` and `diagonal` are those of `PoseCost`.

    `whole` and `root` give the lowest node of each node's component: over all edges of positive
    weight, and over those with a translation weight. Each of the latter is free to move.
    """

    def __init__(self, edges: Any, diagonal: Array, whole: Array, root: Array) -> None:
        self.edges, self.diagonal, self.root = edges, diagonal, root
        self.m, self.d = len(diagonal), diagonal.shape[1] - 1
        self.part = np.unique(whole, return_inverse=True)[1] if whole.any() else whole
        self.moving = np.maximum(diagonal[:, -1, -1], 0)
        self.guess: Array | None = None

    @cached_property
    def entries(self) -> Array:
        """The size of each entry on M's diagonal."""
        return np.abs(np.einsum("iaa->ia", self.diagonal))

    @cached_property
    def stiffness(self) -> Array:
        """About the least eigenvalue of each rotation block: how firmly holding it holds others."""
        blocks = self.diagonal[:, :-1, :-1]
        size = np.einsum("iaa->i", blocks) + 1e-300
        volumes = determinants(blocks / size[:, None, None])
        return np.maximum(volumes, EPS) * np.maximum(size, 1e-300)

    def anchors(self, t: Array) -> tuple[Array, Array]:
        """(the pose to hold in each component, the rows to pin).

        The proof's rounding grows with the squared distance from these nodes, so they are central.
        A node that is far heavier than the rest, as the world is under hard priors, comes first.
        """
        root, weight = self.root, self.moving / (self.moving.max() or 1)

        def mean(values: Array) -> Any:
            if not root.any():
                return weight @ values / (weight.sum() or 1)
            return (np.bincount(root, weight * values) / (np.bincount(root, weight) + 1e-300))[root]

        distance = sum((column - mean(column)) ** 2 for column in t.T)
        score = 1 + distance / (mean(distance) + 1e-300)  # type: ignore[arg-type]
        return self.heaviest(np.minimum(score, 1e4) ** 4)

    def heaviest(self, score: Array | float) -> tuple[Array, Array]:
        """As `anchors`, for the nodes of the largest weight over `score`."""
        held = best_of_each(-self.stiffness / score, self.part)
        pinned = np.zeros((self.m, self.d + 1), bool)
        pinned[held, :-1] = pinned[best_of_each(-self.moving / score, self.root), -1] = True
        return held, pinned

    @cached_property
    def doubt(self) -> Array:
        """c with M ⪰ the computed M − diag(c), also after a factor has added parallel blocks.

        An edge adds w·vvᵀ for each row v of its residual. If each product has n roundings and v
        has k entries, the error is at most n·k·u·w·diag(v²). A diagonal block is rounded once more.
        """
        (source, target, T, A, kappa, tau), m, d = self.edges, self.m, self.d
        squares = self.entries.copy()
        loops = np.flatnonzero(source == target)
        if len(loops):  # their terms cancel on the diagonal, and their errors do not
            sizes = (T[loops] ** 2).sum(axis=(1, 2)) + d
            sizes += (A[loops] ** 2).sum(axis=(1, 2)) if len(A) else 0
            np.add.at(squares, source[loops], 4 * ((kappa + tau)[loops] * sizes)[:, None])
        pairs = np.sort(np.minimum(source, target) * m + np.maximum(source, target))
        again = pairs[1:][pairs[1:] == pairs[:-1]]
        repeats = np.bincount(np.concatenate(divmod(again, m)), minlength=m)
        entries = d + 2 + d * bool(len(A))
        return EPS / 2 * ((d + 2.0 + repeats) * entries + 2 * (d + 1))[:, None] * squares

    def image(self, Z: Array) -> Image:
        m, b, d = Z.shape
        image = Image(np.zeros(Z.shape), np.zeros((m, b)), np.zeros((m, d, d)), np.zeros(m))
        pose_cost.bounded_image(d)(self.edges, Z, tuple(image), np.empty((b, b)))
        return image

    def expect(self, relative: Array) -> None:
        """Guess the factor's rounding from a similar one's, which spares a factorization."""
        self.guess = SIMILAR * relative * self.entries

    def prove(
        self,
        Y: Array,
        t: Array,
        dual: Array,
        factorize: Callable[[Array], Cholesky],
        image: Callable[[Array], Image],
    ) -> Factored:
        """`image` is that of the cost to be proven, whose weights may be higher than those here."""
        assert self.guess is not None
        (held, pinned), m, d = self.anchors(t), self.m, self.d
        slices = np.concatenate([Y.reshape(m, d, -1), t[:, None]], axis=1)
        system = HeldSystem(self.diagonal, self.doubt, self.part, held, pinned, factorize, image)
        return held_proof(system, slices, dual, self.guess)
