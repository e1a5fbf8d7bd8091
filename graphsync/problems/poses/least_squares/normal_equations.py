"""The normal equations JᵀJ δ = −Jᵀe of a Gauss-Newton step, and their Cholesky factor."""

from collections.abc import Callable, Sequence

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky.analysis import Analysis
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import analyse
from graphsync.linalg.components import components
from graphsync.problems.poses.least_squares import kernels
from graphsync.runtime.arrays import Array
from graphsync.runtime.threads import ONE_THREAD, ThreadPool

# Damping is a fraction of the diagonal. The least is there only for directions that nothing
# measures, and must stay under the stiffness of the softest mode of a long chain.
LEAST_DAMPING = 1e-14


class NormalEquations:
    """JᵀJ over m variables, each a twist of length k, with one variable of each component held.

    χ² does not change when a whole component moves rigidly. Holding its lowest variable removes
    that freedom. In a graph with priors, variable 0 is the world.

    Attributes:
        ends: The two variables of each edge.
        root: For each variable, the one that is held in its component.
        variable: Each variable's own number, or −1 if it is held, as the kernels expect.
        analysis: The ordering and symbolic factorization, which every factor shares.
        diagonal: After `linearise`, the diagonal blocks of JᵀJ.
        blocks: After `linearise`, each edge's block between its two ends.
    """

    def __init__(
        self, m: int, source: Array, target: Array, k: int, analysis: Analysis | None = None
    ) -> None:
        self.k = k
        self.ends = np.empty((len(source), 2), np.int64)
        self.ends[:, 0] = source
        self.ends[:, 1] = target
        self.root = components(m, source, target)
        self.variable = np.arange(m)
        self.variable[self.root] = -1
        if analysis is None:
            analysis = analyse(incidence(m, source, target), k)
        if analysis is None:
            raise InputError(
                "minimising χ² needs a factorization that does not fit in memory. Leave out "
                "refine, robust and cost='chi2', or solve the graph in parts"
            )
        self.analysis = analysis
        self.diagonal = np.empty((m, k, k))
        self.blocks = np.empty((len(source), k, k))

    @property
    def stiffness(self) -> Array:
        """The diagonal entries of JᵀJ, k for each variable. They are zero where it is held."""
        return np.einsum("iaa->ia", self.diagonal)

    def linearise(self, jacobians: Array) -> None:
        """Form JᵀJ from whitened Jacobians, which must be zero for the variables that are held."""
        self.diagonal[:] = 0
        kernels.normal_blocks(self.k)(self.ends, jacobians, self.diagonal, self.blocks)

    def hold(self, variables: Array, projections: Array) -> None:
        """Add a stiff spring to these variables, in the directions onto which `projections` map."""
        strongest = self.stiffness[variables].max(axis=1)
        self.diagonal[variables] += strongest[:, None, None] * projections

    def factor(
        self,
        ladder: Sequence[float],
        stop: Callable[[], object] = lambda: None,
        pool: ThreadPool = ONE_THREAD,
    ) -> Cholesky:
        """The factor at the first damping of `ladder` that succeeds; see `Cholesky.damped`."""
        return Cholesky.damped(self.analysis, self.diagonal, self.blocks, ladder, stop, pool)


def solved(factor: Cholesky, vector: Array) -> Array:
    """A⁻¹ times a vector that has one row for each variable, in the same shape."""
    return factor.solve(vector.reshape(-1, 1).copy()).reshape(vector.shape)
