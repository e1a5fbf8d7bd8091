"""A semidefinite program with identity blocks on its diagonal, in the user's terms."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.graphs.matrices import ROUNDINGS, checked_symmetric
from graphsync.graphs.matrix_edges import Measurements
from graphsync.linalg.blockcsr import BlockCSR
from graphsync.linalg.exact_sums import exact_sum
from graphsync.linalg.from_dense import asymmetry, dense_blocks, symmetric_part
from graphsync.relaxation.embedding import Embedding, block_sizes, implied_sizes
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.runtime.options import is_number
from graphsync.runtime.threads import ONE_THREAD, ThreadPool
from graphsync.sdp.cost import LAST_DIGITS, Cost
from graphsync.sdp.costs.layout import Layout
from graphsync.sdp.costs.smooth import SmoothCost
from graphsync.sdp.costs.sparse import SparseCost

DENSE_ROWS = 50  # from here on, a full matrix is worth its own way into blocks
SAMPLED_ROWS = 50  # tell whether a matrix is full


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Optimise f(X) over X ⪰ 0 with fixed diagonal blocks. Build one with a `from_` method.

    The other methods are the solver's contract with a subclass, and no public interface.
    """

    nodes: Sequence[Hashable]
    maximize: bool
    embedding: Embedding | None = field(default=None, kw_only=True)

    @staticmethod
    def from_networkx(
        G: Any, weight: Hashable | None = "weight", measurement: Hashable = "measurement"
    ) -> "Problem":
        """Maximise the sum over edges u→v of w·⟨H_uv, X_uv⟩. With no measurements, H is 1."""
        edges = Measurements.from_networkx(G, weight, measurement, default=1.0)
        blocks = edges.H * (edges.weight / 2)[:, None, None]
        return LinearProblem.from_edges(edges.nodes, edges.source, edges.target, blocks, True)

    @staticmethod
    def from_matrix(
        C: Any,
        block_size: int | Sequence[int] = 1,
        maximize: bool = False,
        diagonal: Sequence[Any] | None = None,
    ) -> "Problem":
        """⟨C, X⟩, for C symmetric or complex Hermitian, dense or sparse.

        `block_size` is a number, or one for each block. `diagonal` lists positive definite blocks
        that X has in place of identities.
        """
        if diagonal is None and is_number(block_size, Integral):
            full = full_and_symmetric(C)
            if full is not None:
                sizes = block_sizes(block_size, len(full))
                matrix, blocks = dense_blocks(full, int(sizes[0]))
                layout = Layout.of(matrix, bool(maximize))
                return LinearProblem(range(len(sizes)), bool(maximize), layout, blocks, exact=True)
        C = checked_symmetric(C, "the cost matrix", allow_complex=True)
        if diagonal is not None and is_number(block_size, Integral) and block_size == 1:
            implied = implied_sizes(diagonal)
            block_size = implied if sum(implied) == C.shape[0] > 0 else block_size
        sizes = block_sizes(block_size, C.shape[0])
        embedding, d = None, int(sizes.max(initial=1))
        if len(sizes) and (diagonal is not None or C.dtype.kind == "c" or sizes.min() < d):
            embedding = Embedding.of(sizes, diagonal, C.dtype.kind == "c")
            C, d = embedding.cost(C), embedding.T.shape[2]
        matrix, blocks = BlockCSR.from_scipy(C, d)
        layout = Layout.of(matrix, bool(maximize))
        nodes, exact = range(len(sizes)), embedding is None
        return LinearProblem(
            nodes, bool(maximize), layout, blocks, embedding=embedding, exact=exact
        )

    @staticmethod
    def from_cost(cost: Any, nodes: Any, block_size: int = 1) -> "Problem":
        """Minimise any smooth f. `nodes` is their number, or their labels.

        `cost.value(Y)` is f(Y Yᵀ). `cost.gradient(Y)` is ∇f(Y Yᵀ): an n×n matrix, dense or sparse,
        a `LinearOperator`, or a function that multiplies by it. `cost.hessian(Y, V)` is the
        derivative of that along V, in the same forms; without it, finite differences are used.
        A bound is proven only if `cost.convex` is true.
        """
        for name in "value", "gradient":
            if not callable(getattr(cost, name, None)):
                raise InputError(
                    f"the cost has no method {name}(Y). Give an object with value and gradient."
                )
        if not isinstance(getattr(cost, "convex", False), bool | np.bool_):
            raise InputError(f"cost.convex is {cost.convex!r}. Set it to True or False.")
        if not is_number(block_size, Integral) or block_size < 1:
            raise InputError(
                f"block_size={block_size!r} is out of range: give one whole number from 1."
            )
        return SmoothProblem(node_labels(nodes), False, cost, int(block_size))

    @property
    def d(self) -> int:
        """The size of the blocks that the solver works on."""
        raise NotImplementedError

    @property
    def edge_count(self) -> int:
        """The number of pairs of nodes that the cost joins."""
        raise NotImplementedError

    def build_cost(self, comm: Communicator = ONE_PROCESS, pool: ThreadPool = ONE_THREAD) -> Cost:
        """What the staircase minimises."""
        raise NotImplementedError

    def inner_factor(self, factor: Array) -> Array:
        """Rows for the solver from a factor in the user's terms, d for each node."""
        if factor.dtype.kind == "c" and not (self.embedding and self.embedding.is_complex):
            raise InputError("the factor is complex and the problem is real. Give a real factor.")
        return factor if self.embedding is None else self.embedding.inner_factor(factor)

    def outer_factor(self, Y: Array) -> Array:
        """The solver's factor in the user's terms."""
        return Y if self.embedding is None else self.embedding.outer_factor(Y)

    def outer_dual(self, dual: Array) -> Array | list[Array]:
        return dual if self.embedding is None else self.embedding.outer_dual(dual)

    @property
    def node_rows(self) -> Array:
        """How many rows of the user's factor each node has."""
        if self.embedding is None:
            return np.full(len(self.nodes), self.d)
        return self.embedding.kept.sum(axis=1)

    def __repr__(self) -> str:
        return f"Problem({len(self.nodes):,} nodes, d={self.d}, maximize={self.maximize})"


@dataclass(frozen=True, eq=False, repr=False)
class LinearProblem(Problem):
    """⟨C, X⟩ with C = `layout` + blockdiag(`diagonal`), and for d = 1 a rank-one term.

    That term always works against the objective: C holds −u uᵀ when maximising and +u uᵀ when
    minimising.
    """

    layout: Layout
    diagonal: Array
    u: Array | None = None
    exact: bool = field(default=False, kw_only=True)  # no entry was computed from others
    # For each node: the size of the terms that may have cancelled in its diagonal block, times
    # their number. A heavy self-loop leaves its rounding there, and nothing else shows it.
    cancelled: Array | float = field(default=0.0, kw_only=True)

    @classmethod
    def from_adjacency(
        cls,
        nodes: Sequence[Hashable],
        A: sp.csr_array,
        factor: float,
        diagonal: Array,
        u: Array | None = None,
    ) -> "LinearProblem":
        """Maximise ⟨factor·A + diag(diagonal) − u uᵀ, X⟩ with d = 1."""
        matrix, loops = BlockCSR.from_scipy(A, 1)
        diagonal = factor * loops + diagonal.reshape(-1, 1, 1)
        return cls(nodes, True, Layout.of(matrix, True, factor), diagonal, u)

    @classmethod
    def from_edges(
        cls,
        nodes: Sequence[Hashable],
        source: Array,
        target: Array,
        blocks: Array,
        maximize: bool,
        diagonal: Array | None = None,
    ) -> "LinearProblem":
        """C has `blocks[e]` at (source, target), its adjoint opposite, and real `diagonal`."""
        m, d, embedding = len(nodes), blocks.shape[1], None
        diagonal = np.zeros((m, d, d)) if diagonal is None else diagonal.copy()
        if blocks.dtype.kind == "c":
            embedding = Embedding.of(np.full(m, d), None, True)
            T = embedding.T[0]
            blocks, diagonal = (T.conj().T @ blocks @ T).real, (T.conj().T @ diagonal @ T).real
        loops = np.flatnonzero(source == target)
        at, own = source[loops], blocks[loops]
        cancelled: Array | float = 0.0
        if len(loops):
            sizes = np.bincount(at, 2 * np.abs(own).sum(axis=(1, 2)), m)
            cancelled = np.bincount(at, minlength=m) * (sizes + np.abs(diagonal).sum(axis=(1, 2)))
        np.add.at(diagonal, at, own + own.transpose(0, 2, 1))
        layout = Layout.of(BlockCSR.from_edges(m, source, target, blocks), maximize)
        return cls(nodes, maximize, layout, diagonal, embedding=embedding, cancelled=cancelled)

    @property
    def d(self) -> int:
        return self.layout.matrix.d

    @property
    def edge_count(self) -> int:
        return len(self.layout.matrix.blocks) // 2

    def build_cost(self, comm: Communicator = ONE_PROCESS, pool: ThreadPool = ONE_THREAD) -> Cost:
        constant = exact_trace(self.diagonal, comm, 1 if self.maximize else -1)
        return SparseCost(self.layout, constant, self.u, comm, pool)

    def remainder(self) -> sp.csr_array | None:
        """What rounding has taken from the entries of C, if that is known."""
        return sp.csr_array((len(self.nodes) * self.d,) * 2) if self.exact else None

    def noise(self, Y: Array) -> float:
        """The size of a value that the entries' last digits explain, given the solver's factor."""
        size = abs(self.layout.unit) * self.layout.sizes.sum() * self.d**0.5
        return LAST_DIGITS * EPS * float(size + np.abs(self.diagonal).sum())


@dataclass(frozen=True, eq=False, repr=False)
class SmoothProblem(Problem):
    """The user's own cost."""

    cost: Any
    block_size: int

    @property
    def d(self) -> int:
        return self.block_size

    @property
    def edge_count(self) -> int:
        return 0  # none that we know of

    def build_cost(
        self, comm: Communicator = ONE_PROCESS, pool: ThreadPool = ONE_THREAD
    ) -> SmoothCost:
        comm.require_one_process("a cost from Problem.from_cost, which sees all of Y at once,")
        return SmoothCost(self.cost, len(self.nodes), self.d)


def exact_trace(blocks: Array, comm: Communicator, toward: int = 0) -> float:
    """Summed without cancellation, since it goes into the bound as it is."""
    return exact_sum(np.einsum("iaa->ia", blocks), comm, toward)


def node_labels(nodes: Any) -> Sequence[Hashable]:
    if is_number(nodes, Integral) and nodes >= 0:
        return range(nodes)
    try:
        labels = list(nodes)
        distinct = len(set(labels)) == len(labels)
    except TypeError:
        distinct = False
    if not distinct:
        raise InputError("nodes is neither a count nor distinct hashable labels. Give either.")
    return labels


def full_and_symmetric(C: Any) -> Array | None:
    """C, if it is a large real array with few zeros that is plainly fit for use.

    All else, faults included, is left to `checked_symmetric`.
    """
    if not isinstance(C, np.ndarray) or C.dtype != np.float64 or C.ndim != 2:
        return None
    A = np.asarray(C)
    if not DENSE_ROWS <= A.shape[0] == A.shape[1]:
        return None
    sample = A[:: len(A) // SAMPLED_ROWS]
    if 2 * np.count_nonzero(sample) < sample.size:
        return None
    skew = asymmetry(A)
    if skew == 0:
        return A
    smallest_row = np.maximum(A.max(axis=1), -A.min(axis=1)).min()
    return symmetric_part(A) if skew < ROUNDINGS * EPS * smallest_row else None
