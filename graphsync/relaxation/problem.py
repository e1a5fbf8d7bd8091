"""Semidefinite programs with fixed diagonal blocks, as the user states them.

A `Problem` holds the nodes, one for each diagonal block, and whether to minimise or maximise. It
builds the `Cost` that the staircase minimises. `LinearProblem` has a cost ⟨C, X⟩, and
`SmoothProblem` has the user's own function.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.graphs.labelled import by_labels, square_by_labels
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

# A NumPy matrix with at least this many rows, and with mostly nonzero entries, is split into blocks
# directly. That is faster than converting it to a SciPy sparse matrix first.
DENSE_FROM = 50
# About this many rows are sampled to decide whether most entries are nonzero.
SAMPLED_ROWS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Optimise f(X) over positive semidefinite X whose diagonal blocks are fixed.

    Build one with a `from_` method or `read_sdpa`, and pass it to `solve`. The other methods are
    for the solver, and are not a public interface.

    Attributes:
        nodes: The labels of the diagonal blocks.
        maximize: Whether f is maximised.
        embedding: The change of variable to real identity blocks of one size, if one is needed.
    """

    nodes: Sequence[Hashable]
    maximize: bool
    embedding: Embedding | None = field(default=None, kw_only=True)

    @staticmethod
    def from_networkx(
        G: Any, weight: Hashable | None = "weight", measurement: Hashable = "measurement"
    ) -> "Problem":
        """Maximise the sum of w·⟨H_uv, X_uv⟩ over the edges u→v of a networkx graph.

        Args:
            G: The graph. It must be directed, unless every H is symmetric.
            weight: The edge attribute that holds w. With None, or where it is missing, w is 1.
            measurement: The edge attribute that holds the square matrix H. If no edge has it,
                every H is the number 1.

        Example:
            >>> import networkx as nx
            >>> Problem.from_networkx(nx.path_graph(3))
            Problem(3 nodes, d=1, maximize=True)
        """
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
        """Minimise or maximise ⟨C, X⟩.

        Args:
            C: A real symmetric or complex Hermitian matrix, dense or sparse. The rows of a pandas
                frame are matched to its columns by label, and with blocks of size 1 those labels
                become the nodes.
            block_size: The size of every diagonal block, or a list with the size of each.
            maximize: Whether to maximise.
            diagonal: A positive definite matrix for each block, in place of the identity.

        Example:
            >>> Problem.from_matrix(np.ones((4, 4)), block_size=2)
            Problem(2 nodes, d=2, maximize=False)
        """
        frame = square_by_labels(C, "the cost matrix")
        if frame is None:
            return _linear_problem(C, block_size, bool(maximize), diagonal)
        diagonal = by_labels(diagonal, frame.labels, "diagonal")
        problem = _linear_problem(frame.values, block_size, bool(maximize), diagonal)
        has_a_node_for_each_row = len(problem.nodes) == len(frame.labels)
        return replace(problem, nodes=frame.labels) if has_a_node_for_each_row else problem

    @staticmethod
    def from_cost(cost: Any, nodes: Any, block_size: int = 1) -> "Problem":
        """Minimise any smooth function f of a real X whose diagonal blocks are identities.

        Args:
            cost: An object with these members:

                - `value(Y)` returns f(Y Yᵀ).
                - `gradient(Y)` returns ∇f(Y Yᵀ) as an n×n matrix, dense or sparse, as a
                  `LinearOperator`, or as a function that multiplies by it.
                - `hessian(Y, V)` is optional. It returns the derivative of the gradient along V, in
                  the same forms. Without it, finite differences are used.
                - `convex` is optional. A bound is proven only if it is True.
                - `concave` is optional. If it is True, the solver may lower the rank of X where
                  that does not raise the cost.
            nodes: The number of blocks, or their labels.
            block_size: The size of every block.

        docs/semidefinite.md has an example. `check_derivatives` tests the cost.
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
        return SmoothProblem(_node_labels(nodes), False, cost, int(block_size))

    @property
    def d(self) -> int:
        """The size of the blocks that the solver works on."""
        raise NotImplementedError

    @property
    def edge_count(self) -> int:
        """The number of pairs of nodes that interact in the cost."""
        raise NotImplementedError

    def build_cost(self, comm: Communicator = ONE_PROCESS, pool: ThreadPool = ONE_THREAD) -> Cost:
        """Return the function that the staircase minimises."""
        raise NotImplementedError

    def inner_factor(self, factor: Array) -> Array:
        """Convert a factor in the user's variables to the solver's, with d rows for each node."""
        if factor.dtype.kind == "c" and not (self.embedding and self.embedding.is_complex):
            raise InputError("the factor is complex and the problem is real. Give a real factor.")
        return factor if self.embedding is None else self.embedding.inner_factor(factor)

    def outer_factor(self, Y: Array) -> Array:
        """Convert the solver's factor to the user's variables."""
        return Y if self.embedding is None else self.embedding.outer_factor(Y)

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
    """A problem with the cost ⟨C, X⟩.

    Attributes:
        layout: The blocks of C off its diagonal, ordered and scaled for the solver.
        diagonal: The diagonal blocks of C, in the problem's own order.
        u: For d = 1, an optional vector that adds a penalty of rank one to C: −u uᵀ when
            maximising, and +u uᵀ when minimising. The null model of modularity is such a term.
        exact: Whether the entries of C are the user's own numbers, and so have not been rounded.
        cancelled: For each node with self-loops, their number times the sum of the absolute terms
            in its diagonal block. EPS times this bounds the rounding error of that block. The
            block's own size is no such bound, since its terms may have cancelled.
    """

    layout: Layout
    diagonal: Array
    u: Array | None = None
    exact: bool = field(default=False, kw_only=True)
    cancelled: Array | float = field(default=0.0, kw_only=True)

    @classmethod
    def from_adjacency(
        cls,
        nodes: Sequence[Hashable],
        A: sp.csr_array,
        multiplier: float,
        diagonal: Array,
        u: Array | None = None,
    ) -> "LinearProblem":
        """Return the problem of maximising ⟨multiplier·A + diag(diagonal) − u uᵀ, X⟩, for d = 1."""
        matrix, loops = BlockCSR.from_scipy(A, 1)
        diagonal = multiplier * loops + diagonal.reshape(-1, 1, 1)
        return cls(nodes, True, Layout.of(matrix, True, multiplier), diagonal, u)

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
        """Return the problem whose C has `blocks[e]` at (source[e], target[e]).

        The conjugate transpose of each block stands opposite it. `diagonal` holds real blocks that
        are added on the diagonal.
        """
        m = len(nodes)
        d = blocks.shape[1]
        diagonal = np.zeros((m, d, d)) if diagonal is None else diagonal.copy()
        embedding = None
        if blocks.dtype.kind == "c":
            embedding = Embedding.of(np.full(m, d), None, is_complex=True)
            T = embedding.T[0]
            blocks = (T.conj().T @ blocks @ T).real
            diagonal = (T.conj().T @ diagonal @ T).real

        # A self-loop adds its block, and the transpose of it, to its node's diagonal block.
        loops = np.flatnonzero(source == target)
        cancelled: Array | float = 0.0
        if len(loops):
            looped = source[loops]
            sizes = np.bincount(looped, 2 * np.abs(blocks[loops]).sum(axis=(1, 2)), m)
            sizes += np.abs(diagonal).sum(axis=(1, 2))
            cancelled = np.bincount(looped, minlength=m) * sizes
            np.add.at(diagonal, looped, blocks[loops] + blocks[loops].transpose(0, 2, 1))
        layout = Layout.of(BlockCSR.from_edges(m, source, target, blocks), maximize)
        return cls(nodes, maximize, layout, diagonal, embedding=embedding, cancelled=cancelled)

    @property
    def d(self) -> int:
        return self.layout.matrix.d

    @property
    def edge_count(self) -> int:
        return len(self.layout.matrix.blocks) // 2

    def build_cost(self, comm: Communicator = ONE_PROCESS, pool: ThreadPool = ONE_THREAD) -> Cost:
        constant = exact_trace(self.diagonal, comm, toward=1 if self.maximize else -1)
        return SparseCost(self.layout, constant, self.u, comm, pool)

    def remainder(self) -> sp.csr_array | None:
        """Return the exact C less the rounded one that is stored, or None if that is unknown."""
        if not self.exact:
            return None
        n = len(self.nodes) * self.d
        return sp.csr_array((n, n))

    def noise(self, Y: Array) -> float:
        """Return the largest value at Y that rounding of the input could produce instead of 0."""
        size = abs(self.layout.unit) * self.layout.sizes.sum() * self.d**0.5
        return LAST_DIGITS * EPS * float(size + np.abs(self.diagonal).sum())


@dataclass(frozen=True, eq=False, repr=False)
class SmoothProblem(Problem):
    """A problem with the user's own `cost`, as `Problem.from_cost` describes it."""

    cost: Any
    block_size: int

    @property
    def d(self) -> int:
        return self.block_size

    @property
    def edge_count(self) -> int:
        return 0  # the user's cost does not tell which nodes interact

    def build_cost(
        self, comm: Communicator = ONE_PROCESS, pool: ThreadPool = ONE_THREAD
    ) -> SmoothCost:
        comm.require_one_process("a cost from Problem.from_cost, which sees all of Y at once,")
        return SmoothCost(self.cost, len(self.nodes), self.d)


def exact_trace(blocks: Array, comm: Communicator, toward: int = 0) -> float:
    """Return the sum of the blocks' traces, rounded only once, since it becomes part of a bound."""
    return exact_sum(np.einsum("iaa->ia", blocks), comm, toward)


def _node_labels(nodes: Any) -> Sequence[Hashable]:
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


def _linear_problem(C: Any, block_size: Any, maximize: bool, diagonal: Any) -> LinearProblem:
    """Check the arguments of `Problem.from_matrix`, and build the problem."""
    full = None
    if diagonal is None and is_number(block_size, Integral):
        full = _full_and_symmetric(C)
    if full is not None:
        sizes = block_sizes(block_size, len(full))
        matrix, blocks = dense_blocks(full, int(sizes[0]))
        layout = Layout.of(matrix, maximize)
        return LinearProblem(range(len(sizes)), maximize, layout, blocks, exact=True)

    C = checked_symmetric(C, "the cost matrix", allow_complex=True)
    if diagonal is not None and is_number(block_size, Integral) and block_size == 1:
        implied = implied_sizes(diagonal)  # 1 is only the default, so the given blocks decide
        if sum(implied) == C.shape[0] > 0:
            block_size = implied
    sizes = block_sizes(block_size, C.shape[0])
    d = int(sizes.max(initial=1))
    is_complex = C.dtype.kind == "c"
    embedding = None
    if len(sizes) and (diagonal is not None or is_complex or sizes.min() < d):
        embedding = Embedding.of(sizes, diagonal, is_complex)
        C = embedding.cost(C)
        d = embedding.T.shape[2]
    matrix, blocks = BlockCSR.from_scipy(C, d)
    layout = Layout.of(matrix, maximize)
    return LinearProblem(
        range(len(sizes)), maximize, layout, blocks, embedding=embedding, exact=embedding is None
    )


def _full_and_symmetric(C: Any) -> Array | None:
    """Return C if it is a large float64 array, mostly nonzero, and symmetric up to rounding.

    Otherwise return None, and leave both the conversion and any error to `checked_symmetric`.
    """
    if not isinstance(C, np.ndarray) or C.dtype != np.float64 or C.ndim != 2:
        return None
    A = np.asarray(C)
    if not DENSE_FROM <= A.shape[0] == A.shape[1]:
        return None
    sample = A[:: len(A) // SAMPLED_ROWS]
    if 2 * np.count_nonzero(sample) < sample.size:
        return None
    skew = asymmetry(A)
    if skew == 0:
        return A
    smallest_row = np.maximum(A.max(axis=1), -A.min(axis=1)).min()
    return symmetric_part(A) if skew < ROUNDINGS * EPS * smallest_row else None
