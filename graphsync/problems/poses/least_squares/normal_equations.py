"""Linear least squares over one twist for each node, on the block Cholesky factorization."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import analyse
from graphsync.linalg.components import components
from graphsync.problems.poses.least_squares.residuals import Curvature

# Damping, as a fraction of the diagonal. The least must stay under the softest mode of a long
# chain; it is there for directions that nothing measures.
LEAST_DAMPING, MOST_DAMPING = 1e-14, 1e6


class NormalEquations:
    """Minimises Σ (e + Jᵢδᵢ + Jⱼδⱼ)ᵀΩ(…) over twists of length k, with each `root` held."""

    def __init__(self, m: int, source: np.ndarray, target: np.ndarray, k: int) -> None:
        ends, ones, edge = (source, target), np.ones(len(source)), np.arange(len(source))
        self.ends, self.root = ends, components(m, *ends)
        self.held = [(self.root[end] == end) | (source == target) for end in ends]
        self.gather = [sp.csr_array((ones, (end, edge)), (m, len(edge))) for end in ends]
        analysis = analyse(incidence(m, *ends), k)
        if analysis is None:
            raise InputError(
                "refine and robust need a factorization that does not fit in memory. "
                "Leave them out, or solve the graph in parts"
            )
        self.analysis = analysis

    def linearise(self, jacobians: Sequence[np.ndarray], information: np.ndarray | None) -> None:
        """Form JᵀΩJ from the Jacobians by source and by target. No `information` means Ω = I."""
        moving = [J * ~held[:, None, None] for J, held in zip(jacobians, self.held)]
        self.weighted = [J.transpose(0, 2, 1).copy() for J in moving]
        if information is not None:
            self.weighted = [W @ information for W in self.weighted]
        self.diagonal = self._summed([W @ J for W, J in zip(self.weighted, moving)])
        self.blocks = self.weighted[0] @ moving[1]
        self.stiffness = np.einsum("iaa->ia", self.diagonal).copy()

    def hold(self, nodes: np.ndarray, directions: np.ndarray) -> None:
        """Keep the twists of these nodes out of the range of these semidefinite matrices."""
        self.diagonal[nodes] += self.stiffness[nodes].max(axis=1)[:, None, None] * directions

    def curve(self, curvature: Curvature) -> None:
        """Add the rest of the Hessian, on the entries of the twists that something measures."""
        tail, head = (
            carrier * ((self.stiffness[end] > 0) & ~held[:, None])[:, None, :]
            for carrier, end, held in zip(curvature.carriers, self.ends, self.held)
        )
        self.diagonal += self._summed([A.swapaxes(1, 2) @ curvature.own @ A for A in (tail, head)])
        self.blocks += tail.swapaxes(1, 2) @ (curvature.cross - curvature.own) @ head

    def gradient(self, errors: np.ndarray) -> np.ndarray:
        """JᵀΩe, of shape (m, k, c), for c columns of errors on each edge."""
        return self._summed([W @ errors for W in self.weighted])

    def factor(self, damping: float, stop: Callable[[], object]) -> Cholesky:
        diagonal = self.diagonal.copy()
        entries = np.einsum("iaa->ia", diagonal)
        entries += np.where(self.stiffness > 0, damping * self.stiffness, 1)
        return Cholesky(self.analysis, diagonal, self.blocks, stop)

    def first_definite(
        self, ladder: Sequence[float], stop: Callable[[], object] = lambda: None
    ) -> Cholesky:
        """The factor at the first damping of `ladder` that succeeds; see `Cholesky.damped`."""
        return Cholesky.damped(self.analysis, self.diagonal, self.blocks, ladder, stop)

    def _summed(self, parts: list[np.ndarray]) -> np.ndarray:
        tail, head = (G @ part.reshape(len(part), -1) for G, part in zip(self.gather, parts))
        return (tail + head).reshape(-1, *parts[0].shape[1:])


def descent(factor: Cholesky, gradient: np.ndarray) -> np.ndarray:
    """The twists that minimise, in the shape of `gradient`."""
    return factor.solve(-gradient.reshape(-1, gradient.shape[2])).reshape(gradient.shape)
