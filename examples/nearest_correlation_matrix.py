"""A cost of your own: the correlation matrix nearest to one estimated from data with gaps.

    python examples/nearest_correlation_matrix.py [--full]

With --full there are 200 variables. Writes nearest_correlation_matrix.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import graphsync as gs


class Distance:
    """f(X) = ‖X − A‖²/2."""

    convex = True

    def __init__(self, A):
        self.A = A

    def value(self, Y):
        return (self.gradient(Y) ** 2).sum() / 2

    def gradient(self, Y):
        return Y @ Y.T - self.A

    def hessian(self, Y, V):
        return V @ Y.T + Y @ V.T


def pairwise_correlations(n, rng):
    """Correlate each pair over the samples that have both. The result is not semidefinite."""
    samples = rng.standard_normal((80, 4)) @ rng.standard_normal((4, n))
    samples += 2 * rng.standard_normal(samples.shape)
    seen = rng.random(samples.shape) < 0.5
    samples *= seen
    squares = (samples**2).T @ seen  # entry (i, j) sums variable i's squares where j is seen too
    return samples.T @ samples / np.sqrt(squares * squares.T)


def main(full):
    n = 200 if full else 24
    A = pairwise_correlations(n, np.random.default_rng(0))
    problem = gs.Problem.from_cost(Distance(A), n)
    print(gs.check_derivatives(problem))
    solution = gs.solve(problem)
    print(solution)

    # A convex f lies above its tangent plane at X, and the dual gives a lower bound on that plane.
    X = solution.factor @ solution.factor.T
    dual = solution.certificate.dual.ravel()
    lowest = np.linalg.eigvalsh(X - A - np.diag(dual))[0]
    bound = solution.value - np.vdot(X - A, X) + dual.sum()
    print(f"Checked densely: the slack's least eigenvalue is {lowest:.1e}, the bound {bound:.9g}")
    assert lowest >= 0 and np.isclose(bound, solution.bound)

    figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
    panel.plot(np.linalg.eigvalsh(A)[::-1], label="estimated pair by pair")
    panel.plot(np.linalg.eigvalsh(X)[::-1], label=f"nearest correlations, of rank {solution.rank}")
    panel.axhline(0, color="grey", linewidth=0.5)
    panel.set_yscale("symlog", linthresh=1)
    panel.set(xlabel="index", ylabel="eigenvalue")
    panel.legend()
    figure.savefig("nearest_correlation_matrix.png", dpi=120)


if __name__ == "__main__":
    main("--full" in sys.argv)
