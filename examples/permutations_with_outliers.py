"""The paper's section 6: permutations, from measurements of which most are wrong.

    python examples/permutations_with_outliers.py [--full]

With --full there are 100 permutations of size 6, and 20 trials at 75% and at 80% of outliers.
Writes permutations_with_outliers.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import graphsync as gs

EPSILONS = 1, 1e-1, 1e-2, 1e-3
FLOOR = 1e-12  # smaller errors are plotted as this


def permutations(count, d, rng):
    return np.eye(d)[rng.permuted(np.tile(np.arange(d), (count, 1)), axis=1)]


def instance(m, d, fraction, seed):
    """Return the truth, and a complete graph on which that fraction of the edges is random."""
    rng = np.random.default_rng(seed)
    truth = permutations(m, d, rng)
    i, j = np.triu_indices(m, 1)
    H = truth[i] @ truth[j].transpose(0, 2, 1)
    wrong = rng.choice(len(H), round(fraction * len(H)), replace=False)
    H[wrong] = permutations(len(wrong), d, rng)
    return truth, (i, j, H)


def nearest_orthogonal(M):
    U, _, Vt = np.linalg.svd(M)
    return U @ Vt


def error(Y, truth):
    """The mean squared error of a factor, rounded to orthogonal matrices but not permutations."""
    m, d, _ = truth.shape
    leading = np.linalg.svd(Y, full_matrices=False)[0][:, :d]
    Q = nearest_orthogonal(leading.reshape(m, d, d)).reshape(-1, d)
    truth = truth.reshape(-1, d)
    return max(((Q @ nearest_orthogonal(Q.T @ truth) - truth) ** 2).sum() / m, FLOOR)


def eigenvectors(edges, m):
    i, j, H = edges
    d = H.shape[1]
    matrix = np.zeros((m, d, m, d))
    matrix[i, :, j] = H
    return np.linalg.eigh(matrix.reshape(m * d, -1), "U")[1][:, -d:]


def is_exact(result, truth):
    return np.array_equal(result.elements.array, truth @ truth[0].T)


def main(full):
    # `trials` maps each fraction of outliers to the number of random instances.
    if full:
        m = 100
        d = 6
        trials = {0.2: 3, 0.4: 3, 0.6: 3, 0.7: 3, 0.75: 20, 0.8: 20, 0.85: 3, 0.9: 3}
    else:
        m = 30
        d = 3
        trials = {0.2: 1, 0.5: 1, 0.8: 1}
    errors = {}
    recovered = {"squared": [], "pseudo-huber": []}
    for fraction, count in trials.items():
        truth, edges = instance(m, d, fraction, seed=0)
        factors = {"eigenvectors": eigenvectors(edges, m)}
        for loss, rates in recovered.items():
            exact = 0
            for seed in range(count):
                planted, measured = instance(m, d, fraction, seed)
                result = gs.synchronize(measured, "permutation", loss)
                exact += is_exact(result, planted)
                if seed == 0 and loss == "squared":
                    factors["squared loss"] = result.relaxation.factor
            rates.append(exact / count)
            print(f"{fraction:.0%} wrong, {loss}: exact in {exact} of {count}", flush=True)
        for epsilon in EPSILONS:
            result = gs.synchronize(edges, "O", "pseudo-huber", epsilon=epsilon)
            factors[f"pseudo-Huber, ε = {epsilon:g}"] = result.relaxation.factor
        for name, Y in factors.items():
            errors.setdefault(name, []).append(error(Y, truth))

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    percent = [100 * fraction for fraction in trials]
    for name, found in errors.items():
        left.semilogy(percent, found, marker=".", label=name)
    for (loss, rates), style in zip(recovered.items(), ["C1o-", "C5x--"]):
        right.plot(percent, rates, style, label=loss)
    left.set(xlabel="outliers, %", ylabel="mean squared error", title="The relaxation, one trial")
    right.set(
        xlabel="outliers, %", ylabel="fraction of trials", title="Exact recovery, once rounded"
    )
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    right.legend()
    figure.suptitle(f"{m} permutations of size {d}")
    figure.savefig("permutations_with_outliers.png", dpi=120)


if __name__ == "__main__":
    main("--full" in sys.argv)
