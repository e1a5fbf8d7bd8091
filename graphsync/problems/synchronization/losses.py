"""The three losses: what elements cost under each, and the relaxation of each.

With X = QQᵀ for the stacked elements, the squared residual of an edge is an affine function of X.
The squared loss is therefore linear in X (`squared.py`). The robust losses are concave functions of
the squared residual, and so concave in X (`sdp/costs/huber.py`). Such a function, which maps the
squared residual and a scale to the loss, is called the loss's *profile*.
"""

from dataclasses import dataclass, replace
from math import ceil, sqrt

import numpy as np

from graphsync.graphs.matrix_edges import Measurements
from graphsync.linalg.blockcsr import BlockCSR, incidence
from graphsync.problems.synchronization.squared import SquaredProblem, squared_residuals
from graphsync.relaxation.embedding import Embedding
from graphsync.relaxation.problem import Problem
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.runtime.threads import ONE_THREAD, ThreadPool
from graphsync.sdp.costs.huber import HuberCost, Profile, geman_mcclure, pseudo_huber

PROFILES: dict[str, Profile] = {"pseudo-huber": pseudo_huber, "geman-mcclure": geman_mcclure}

# Geman-McClure's scale is (1 + SPREAD/k) times the median residual of the inliers, where a rotation
# has k degrees of freedom. With fewer of them, the inliers' residuals spread more widely.
SPREAD = 1.5
# An edge is an inlier if its residual is at most this many times the scale. Beyond that, its
# effective weight under the Geman-McClure loss is less than 1% of its given weight.
INLIER_SCALES = 3.0
# The first estimate of the scale takes this fraction of the edges for inliers.
FIRST_INLIERS = 0.1
# The distance between two phases is this many times larger when they are written as 2×2 rotations.
PHASE_STRETCH = sqrt(2)


@dataclass(frozen=True, eq=False, repr=False)
class RobustProblem(Problem):
    """The relaxation of a robust loss.

    Attributes:
        matrix: The measurements, without self-loops.
        weight: The weight of each block of `matrix`.
        constant: The loss of the self-loops, which no element changes.
        epsilon: The scale of the `profile`.
    """

    matrix: BlockCSR
    weight: Array
    constant: float
    epsilon: float
    profile: Profile = pseudo_huber

    @property
    def d(self) -> int:
        return self.matrix.d

    @property
    def edge_count(self) -> int:
        return len(self.weight) // 2

    def build_cost(
        self, comm: Communicator = ONE_PROCESS, pool: ThreadPool = ONE_THREAD
    ) -> HuberCost:
        return HuberCost(
            self.matrix, self.weight, self.constant, self.epsilon, comm, pool, self.profile
        )


@dataclass(frozen=True, eq=False)
class Loss:
    """Σ w·loss(‖H − Q_u Q_vᵀ‖) over edges whose measurements are real.

    Attributes:
        epsilon: None for the squared loss, and otherwise the scale of the robust `profile`.
        embedding: For phases, the change of variable from the user's complex numbers.
    """

    edges: Measurements
    epsilon: float | None
    embedding: Embedding | None = None
    profile: Profile = pseudo_huber

    @classmethod
    def of_phases(cls, edges: Measurements, epsilon: float | None) -> "Loss":
        """Write complex measurements as 2×2 matrices, with weights that keep the loss the same."""
        H = edges.H.real * np.eye(2) + edges.H.imag * np.array([[0, -1], [1, 0]])
        m = len(edges.nodes)
        embedding = Embedding.complex_numbers(m) if m else None
        if epsilon is None:
            return cls(replace(edges, H=H, weight=edges.weight / 2), None, embedding)
        # Multiplying both the residual and ε by PHASE_STRETCH multiplies the pseudo-Huber loss by
        # the same number, so the weights are divided by it.
        real = replace(edges, H=H, weight=edges.weight / PHASE_STRETCH)
        return cls(real, PHASE_STRETCH * epsilon, embedding)

    @property
    def stretch(self) -> float:
        """The ratio of the residuals here to those in the user's terms."""
        return 1.0 if self.embedding is None else PHASE_STRETCH

    def scale_for_user(self) -> float:
        assert self.epsilon is not None
        return self.epsilon / self.stretch

    def by_edge(self, Q: Array) -> Array:
        """Return each edge's weighted loss.

        It is computed from the residuals, and so stays accurate near zero, where the terms of the
        linear cost ⟨C, X⟩ cancel.
        """
        squares = squared_residuals(self.edges, Q)
        losses = squares if self.epsilon is None else self.profile(squares, self.epsilon)[0]
        return self.edges.weight * losses

    def as_geman_mcclure(self, Q: Array) -> "Loss":
        """Return the Geman-McClure loss whose scale suits Q, a minimiser of this robust loss."""
        assert self.epsilon is not None
        scale = _inlier_scale(self.edges, Q, least=self.epsilon)
        # For phases, the Geman-McClure loss is multiplied by the square of `stretch`. `of_phases`
        # has divided the weights by `stretch` once, so they are divided by it again.
        edges = replace(self.edges, weight=self.edges.weight / self.stretch)
        return Loss(edges, scale, self.embedding, geman_mcclure)

    def problem(self) -> Problem:
        """Return the semidefinite relaxation."""
        edges = self.edges
        if self.epsilon is None:
            return SquaredProblem.of(edges, self.embedding)
        m = len(edges.nodes)
        loops = np.flatnonzero(edges.source == edges.target)
        squares = ((edges.H[loops] - np.eye(edges.H.shape[1])) ** 2).sum(axis=(1, 2))
        # `incidence` numbers the two blocks of edge e as 2e and 2e + 1.
        edge_of_block = incidence(m, edges.source, edges.target)[2] // 2
        return RobustProblem(
            edges.nodes,
            maximize=False,
            matrix=BlockCSR.from_edges(m, edges.source, edges.target, edges.H),
            weight=edges.weight[edge_of_block],
            constant=float(edges.weight[loops] @ self.profile(squares, self.epsilon)[0]),
            epsilon=self.epsilon,
            profile=self.profile,
            embedding=self.embedding,
        )


def _inlier_scale(edges: Measurements, Q: Array, least: float) -> float:
    """Estimate the size of the inliers' noise from the residuals at a pseudo-Huber minimiser Q.

    The inliers are at first the edges with the smallest residuals. The scale is computed from them,
    all edges within `INLIER_SCALES` times that scale become inliers, and this repeats until none is
    added. The estimate therefore holds even if most edges are outliers. It is at least `least`.
    """
    used = (edges.weight > 0) & (edges.source != edges.target)
    # The pseudo-Huber loss fits about one edge for each node exactly, whatever the noise is.
    fitted = len(np.unique(np.r_[edges.source[used], edges.target[used]])) - 1
    residuals = np.sqrt(np.sort(squared_residuals(edges, Q)[used])[fitted:])
    if not len(residuals):
        return least
    d = Q.shape[1]
    multiple = 1 + SPREAD / max(d * (d - 1) // 2, 1)
    inliers = ceil(FIRST_INLIERS * len(residuals))
    while True:
        scale = max(multiple * float(residuals[inliers // 2]), least)
        admitted = int(np.searchsorted(residuals, INLIER_SCALES * scale))
        if admitted <= inliers:
            return scale
        inliers = admitted
