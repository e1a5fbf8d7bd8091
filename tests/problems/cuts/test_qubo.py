"""QUBO and Ising models against brute force, published minima and dimod's own tests."""

import itertools
import pickle
import unittest
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cut_scenes import WEIGHTS

import graphsync as gs


def energy(terms, values):
    """Of a mapping in which (v, v) is a linear term."""
    return sum(
        Fraction(c) * (values[u] * (values[v] if u != v else 1)) for (u, v), c in terms.items()
    )


def energies(terms, n, domain):
    return [energy(terms, values) for values in itertools.product(domain, repeat=n)]


def random_terms(kind, n, seed):
    rng = np.random.default_rng(seed)
    pairs = [(u, v) for u in range(n) for v in range(n) if rng.random() < 0.4 or u == v]
    return dict(zip(pairs, WEIGHTS[kind](rng, len(pairs)).tolist()))


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("model", ["least", "largest", "spins"])
def test_the_best_energy_is_found_and_bounded(kind, model):
    terms, sign = random_terms(kind, 7, len(model)), -1 if model == "largest" else 1
    best = sign * min(sign * e for e in energies(terms, 7, (-1, 1) if model == "spins" else (0, 1)))
    for exact in False, True:
        if model == "spins":
            J = {(u, v): c for (u, v), c in terms.items() if u != v}
            result = gs.solve_ising([terms[v, v] for v in range(7)], J, exact=exact)
        else:
            result = gs.solve_qubo(terms, sign < 0, exact=exact)
        found = energy(terms, result.assignment)
        assert result.value == pytest.approx(float(found), rel=1e-15)
        assert abs(found - best) <= abs(best) / 10**6
        assert sign * result.relaxation.bound <= sign * result.bound <= sign * best
        assert result.optimal or not exact or abs(best) > 2**53


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, np.ndarray.tolist])
def test_a_matrix_counts_as_in_its_quadratic_form(form):
    Q = np.random.default_rng(0).integers(-9, 9, (8, 8))
    x = np.array(list(itertools.product((0, 1), repeat=8)))
    for matrix in Q + Q.T, np.triu(Q):
        assert gs.solve_qubo(form(matrix)).value == ((x @ matrix) * x).sum(axis=1).min()
    with pytest.warns(UserWarning, match="row 0, column 1"):
        assert gs.solve_qubo(form(Q)).value == ((x @ Q) * x).sum(axis=1).min()


def test_one_hot_penalties_leave_the_costs_their_say():
    costs = np.random.default_rng(0).integers(1, 99, (15, 5))
    Q = np.diag(costs.ravel()) + 1e10 * (np.kron(np.eye(15), np.ones((5, 5))) - 2 * np.eye(75))
    assert gs.solve_qubo(Q).value == costs.min(axis=1).sum() - 15e10


def test_results_name_their_variables_and_pickle():
    result = gs.solve_ising({"a": 1, "idle": 0}, {("a", ("b",)): 2})
    assert pickle.loads(pickle.dumps(result)).assignment == {"a": -1, "idle": 1, ("b",): 1}
    assert (result.value, result.optimal) == (-3, True)
    assert (gs.solve_qubo({}).value, gs.solve_qubo({}).assignment) == (0, {})


def test_an_init_is_never_made_worse():
    terms = random_terms("signed", 60, 0)
    good = gs.solve_qubo(terms)
    for init in good, good.assignment, good.labels:
        assert gs.solve_qubo(terms, init=init, time_limit=0).value <= good.value


@pytest.mark.parametrize(
    ("Q", "words"),
    [
        ({("a", "b"): np.nan}, r"Q\[\('a', 'b'\)\] is nan"),
        ({"a": 1}, "not a pair"),
        ([[0, np.inf], [0, 0]], "row 0, column 1"),
        (np.ones((2, 3)), "square"),
        (np.eye(2) * 1j, "real numbers"),
        ({(0, 1): 1e308}, "Scale them down"),
        ("model.qubo", "read_qubo"),
    ],
)
def test_a_bad_model_is_refused(Q, words):
    with pytest.raises(gs.InputError, match=words):
        gs.solve_qubo(Q)


def test_the_sampler_passes_dimods_own_tests():
    dimod = pytest.importorskip("dimod")
    from graphsync.dimod import Sampler

    cases = dimod.testing.load_sampler_bqm_tests(Sampler)(type("Cases", (unittest.TestCase,), {}))
    outcome = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromTestCase(cases).run(outcome)
    assert outcome.testsRun > 20 and not outcome.errors + outcome.failures
    dimod.testing.assert_sampler_api(Sampler())

    bqm = dimod.generators.gnp_random_bqm(10, 0.8, "SPIN", random_state=0)
    samples, least = Sampler().sample(bqm, exact=True), dimod.ExactSolver().sample(bqm).first.energy
    assert samples.first.energy == pytest.approx(least) == samples.info["bound"]
    assert samples.info["optimal"]
    with pytest.raises(gs.InputError, match="binary or spin"):
        Sampler().sample(dimod.Integer("k") * dimod.Integer("k"))


def test_a_colouring_by_penalties_meets_its_constraints():
    """Each node pays for other than one of three colours, and each edge for a shared colour."""
    G = nx.triangular_lattice_graph(8, 16)
    one_each = np.kron(np.eye(len(G)), np.ones((3, 3)) - 2 * np.eye(3))
    Q = one_each + np.kron(nx.to_numpy_array(G), np.eye(3)) / 2
    assert gs.solve_qubo(Q, threads=1).value == -len(G)


def test_a_tight_relaxation_is_solved_far_enough_to_prove_the_minimum():
    rng = np.random.default_rng(0)
    planted, J = rng.choice([-1, 1], 100), np.triu(rng.normal(-1, 2, (100, 100)), 1)
    result = gs.solve_ising(-planted, J * np.outer(planted, planted))
    assert (result.labels == planted).all()
    assert result.optimal


def test_labelled_coefficients_are_matched_by_their_labels():
    pd = pytest.importorskip("pandas")
    Q = pd.DataFrame([[2, -1], [-1, 2]], index=["b", "a"], columns=["a", "b"])
    assert gs.solve_qubo(Q).value == -1
    assert gs.solve_qubo(pd.Series({("a", "b"): -1, ("a", "a"): 0.5})).value == -0.5

    J = pd.DataFrame([[0, -1], [0, 0]], index=["a", "b"], columns=["a", "b"])
    for h in np.array([3, -2]), pd.Series({"b": -2, "a": 3}), {"b": -2, "a": 3}:
        assert gs.solve_ising(h, J).assignment == {"a": -1, "b": 1}
    for h, couplings in (pd.Series({"a": 1, "c": 1}), J), (pd.Series({"a": 1}), J.to_numpy()):
        with pytest.raises(gs.InputError, match="no row of that name"):
            gs.solve_ising(h, couplings)


@pytest.mark.parametrize("Q", [{(0, 0): 2**53 + 1}, [[2**53 + 1]], sp.csr_array([[2**53 + 1]])])
def test_a_whole_coefficient_that_is_rounded_gets_a_notice(Q):
    with pytest.warns(UserWarning, match="was rounded"):
        gs.solve_qubo(Q)


@pytest.mark.parametrize("objective", ["qubo", "ising"])
@pytest.mark.parametrize("maximize", [False, True])
def test_verify_judges_every_assignment_by_its_own_energy(objective, maximize):
    terms = random_terms("signed", 4, 1)
    domain, model = (0, 1), terms
    if objective == "ising":
        J = {(u, v): c for (u, v), c in terms.items() if u != v}
        domain, model = (-1, 1), ([terms[v, v] for v in range(4)], J)
    best = (max if maximize else min)(energies(terms, 4, domain)) + 7
    for values in itertools.product(domain, repeat=4):
        x = dict(reversed(list(enumerate(values))))
        verdict = gs.verify(model, x, objective, maximize=maximize, offset=7)
        assert verdict.value == energy(terms, values) + 7 and verdict.bound == best
        assert verdict.optimal == (verdict.value == best)


def test_verify_takes_the_objective_from_a_result_and_refuses_other_values():
    Q = np.array([[1, -5], [0, 2]])
    result = gs.solve_qubo(Q, maximize=True, offset=3)
    assert (gs.verify(Q, result).value, gs.verify(Q, result).optimal) == (5, True)
    assert gs.verify([[0, 2], [0, 0]], [1, -1], "ising").optimal
    for x, words in ([1, -1], "-1 for 1"), ([1], "2 variables"), ({0: 1, 2: 0}, "leaves out"):
        with pytest.raises(gs.InputError, match=words):
            gs.verify(Q, x, "qubo")


def test_a_dok_matrix_is_a_matrix_and_a_graph_is_refused():
    Q = sp.dok_array((3, 3))
    Q[0, 1] = -2
    assert gs.solve_qubo(Q).assignment.keys() == {0, 1, 2}
    with pytest.raises(gs.InputError, match="is a graph"):
        gs.solve_qubo(nx.path_graph(3))
    with pytest.raises(gs.InputError, match='objective="qubo"'):
        gs.verify({(0, 1): 1}, [0, 1])


def test_constants_are_summed_exactly():
    # A spin's product with itself is a constant. The two sum to 2⁶⁰ + 1, which no float holds.
    J = {(0, 0): 2.0**60, (1, 1): 1.0, (0, 1): 2.0**60}
    with pytest.warns(UserWarning, match="to itself"):
        result = gs.solve_ising({}, J)
    assert result.value == result.bound == 1


def test_a_proven_optimum_of_zero_has_no_gap():
    result = gs.solve_qubo({(0, 0): np.pi, (1, 1): np.e, (0, 1): -np.sqrt(2)})
    assert (result.value, result.gap, result.optimal) == (0, 0, True)


def test_a_proof_about_spins_is_not_checked_against_binary_variables(tmp_path):
    path = tmp_path / "model.txt"
    path.write_text("0 1 1\n1 2 1\n0 2 1\n")
    spins = gs.read_qubo(path, ising=True)
    gs.save_solution(tmp_path / "proof.npz", gs.solve_qubo(spins))
    assert gs.check_proof(spins, tmp_path / "proof.npz")
    with pytest.warns(UserWarning, match="convention"):
        binary = gs.read_qubo(path)
    assert "spins" in gs.check_proof(binary, tmp_path / "proof.npz").failure
