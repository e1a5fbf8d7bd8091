"""The losses: what elements cost under each, and how each is relaxed."""

from dataclasses import dataclass, replace
from math import ceil, log10, sqrt

import numpy as np

from graphsync.graphs.matrix_edges import Measurements
from graphsync.linalg.blockcsr import BlockCSR, incidence
from graphsync.problems.synchronization.squared import SquaredProblem, squared_residuals
from graphsync.relaxation.embedding import Embedding
from graphsync.relaxation.problem import Problem
from graphsync.relaxation.relax import relax
from graphsync.results.solution import OPTIMAL_GAP, Solution
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ONE_THREAD, ThreadPool
from graphsync.sdp.costs.huber import HuberCost, Profile, geman_mcclure, pseudo_huber
from graphsync.sdp.manifold import leading_columns

RELAXATION_TIME = 0.8  # of a time limit; the rest is for rounding
STAGE_TIME = 0.4  # of the time that is left, for a stage before the last
STAGE_TOL = 1e-3  # such a stage only has to bring the next one near
# Geman-McClure's scale is 1 + this/k medians of the inliers' residuals, for k degrees of freedom.
# The fewer there are, the wider honest residuals spread about their median.
SPREAD = 1.5
INLIER_SCALES = 3.0  # beyond so many scales an edge keeps under 1% of its weight
FIRST_INLIERS = 0.1  # the fraction of the edges from which the scale grows


@dataclass(frozen=True, eq=False, repr=False)
class HuberProblem(Problem):
    """`matrix` holds the measurements, `weight` is by its blocks, and loops are `constant`."""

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
    """Σ w·loss(‖H − Q_u Q_vᵀ‖) over real `edges`.

    `epsilon` is None for the squared loss, and otherwise the scale of the robust `profile`.
    """

    edges: Measurements
    epsilon: float | None
    embedding: Embedding | None = None
    profile: Profile = pseudo_huber

    @classmethod
    def of_phases(cls, edges: Measurements, epsilon: float | None) -> "Loss":
        """The same loss on 2×2 rotations, whose distances are √2 times longer."""
        H = edges.H.real * np.eye(2) + edges.H.imag * np.array([[0, -1], [1, 0]])
        weight = edges.weight / (2 if epsilon is None else sqrt(2))
        m = len(edges.nodes)
        embedding = Embedding.of(np.ones(m, int), None, True) if m else None
        return cls(replace(edges, H=H, weight=weight), epsilon and sqrt(2) * epsilon, embedding)

    def squared_residuals(self, Q: Array) -> Array:
        return squared_residuals(self.edges, Q)

    def by_edge(self, Q: Array) -> Array:
        """Summed from the residuals, since the linear form of the cost cancels near zero."""
        squares = self.squared_residuals(Q)
        losses = squares if self.epsilon is None else self.profile(squares, self.epsilon)[0]
        return self.edges.weight * losses

    def redescending(self, Q: Array) -> "Loss":
        """Geman-McClure's loss, at the scale of the noise that this loss's answer Q leaves."""
        edges, least = self.edges, self.epsilon
        assert least is not None
        used = (edges.weight > 0) & (edges.source != edges.target)
        # Pseudo-Huber fits about one edge for each node exactly, whatever the noise.
        fitted = len(np.unique(np.r_[edges.source[used], edges.target[used]])) - 1
        r = np.sqrt(np.sort(self.squared_residuals(Q)[used])[fitted:])
        # The scale grows from the smallest residuals, so that most edges may be outliers.
        count, scale, d = ceil(FIRST_INLIERS * len(r)), least, Q.shape[1]
        medians = 1 + SPREAD / max(d * (d - 1) // 2, 1)
        while len(r):
            scale = max(medians * float(r[count // 2]), least)
            if (inliers := int(np.searchsorted(r, INLIER_SCALES * scale))) <= count:
                break
            count = inliers
        # This loss is in squared units, so phases need the other half of their factor.
        weight = edges.weight / (1 if self.embedding is None else sqrt(2))
        return Loss(replace(edges, weight=weight), scale, self.embedding, geman_mcclure)

    def problem(self) -> Problem:
        edges, m, d = self.edges, len(self.edges.nodes), self.edges.H.shape[1]
        source, target, H, weight = edges.source, edges.target, edges.H, edges.weight
        if self.epsilon is None:
            return SquaredProblem.of(edges, self.embedding)
        loops = np.flatnonzero(source == target)
        squares = ((H[loops] - np.eye(d)) ** 2).sum(axis=(1, 2))
        return HuberProblem(
            edges.nodes,
            False,
            BlockCSR.from_edges(m, source, target, H),
            weight[incidence(m, source, target)[2] >> 1],
            float(weight[loops] @ self.profile(squares, self.epsilon)[0]),
            self.epsilon,
            self.profile,
            embedding=self.embedding,
        )


def relax_in_stages(problem: Problem, run: Run) -> Solution:
    """The paper's continuation: ε falls tenfold from about 1, each stage starting from the last."""
    init = run.options.init
    if isinstance(problem, HuberProblem) and len(problem.nodes):
        for decades in range(ceil(-log10(problem.epsilon) - 1e-9), 0, -1):
            if run.stopped():
                break
            stage = replace(problem, epsilon=problem.epsilon * 10**decades)
            solution = relax(stage, run, STAGE_TOL, init=init, time_fraction=STAGE_TIME)
            init = leading_columns(solution.factor, solution.rank, run.comm)
    return relax(problem, run, OPTIMAL_GAP, init=init, time_fraction=RELAXATION_TIME)
