"""Several answers, offsets and starts, against brute force."""

import itertools
import pickle

import networkx as nx
import numpy as np
import penalty_models
import pytest
from cut_scenes import graph, weight

import graphsync as gs


def all_rows(n, values=(0, 1)):
    return np.array(list(itertools.product(values, repeat=n)))


def assert_best_distinct(result, value_of, best_values):
    assert np.array_equal(result.samples[0], result.labels)
    assert result.sample_values[0] == result.value
    assert len(np.unique(result.samples, axis=0)) == len(result.samples)
    assert result.sample_values == pytest.approx([value_of(row) for row in result.samples])
    assert result.sample_values == pytest.approx(best_values)


@pytest.mark.parametrize("kind", ["unit", "signed", "fractional"])
@pytest.mark.parametrize("count", [1, 20, 1000])
def test_samples_of_a_small_graph_are_its_best_cuts(kind, count):
    A = graph(kind, 9, 0.5, count)
    weights = sorted((float(weight(A, [0, *row])) for row in all_rows(8)), reverse=True)
    cut = gs.max_cut(A, samples=count)
    assert not cut.samples[:, 0].any()
    assert_best_distinct(cut, lambda row: float(weight(A, row)), weights[:count])


@pytest.mark.parametrize("maximize", [False, True])
def test_samples_of_a_qubo_include_its_offset_and_its_idle_variables(maximize):
    Q = np.triu(np.random.default_rng(0).integers(-9, 10, (10, 10)))
    Q[3] = Q[:, 3] = 0
    energies = sorted((x @ Q @ x + 0.5 for x in all_rows(10)), reverse=maximize)
    result = gs.solve_qubo(Q, maximize, samples=30, offset=0.5)
    assert result.labels[3] == 0 and result.optimal
    assert_best_distinct(
        pickle.loads(pickle.dumps(result)), lambda x: x @ Q @ x + 0.5, energies[:30]
    )


def test_opposite_spins_are_distinct_samples():
    J = np.triu(np.random.default_rng(0).normal(size=(7, 7)), 1)
    energies = sorted(s @ J @ s - 3 for s in all_rows(7, (-1, 1)))
    result = gs.solve_ising(None, J, samples=10, offset=-3)
    assert_best_distinct(result, lambda s: s @ J @ s - 3, energies[:10])


def test_samples_of_a_penalty_model_are_its_best_feasible_answers():
    Q, constant = penalty_models.assignment(6, 0)
    placements = [np.eye(6)[list(order)].ravel() for order in itertools.permutations(range(6))]
    costs = sorted(x @ Q @ x + constant for x in placements)
    result = gs.solve_qubo(Q, samples=10, offset=constant, threads=1)
    assert_best_distinct(result, lambda x: x @ Q @ x + constant, costs[:10])


@pytest.mark.parametrize("n", [0, 1, 3])
def test_a_graph_without_edges_gives_all_its_cuts(n):
    assert len(gs.max_cut(nx.empty_graph(n), samples=9).samples) == 2 ** max(n - 1, 0)
    assert len(gs.solve_qubo(np.zeros((n, n)), samples=9).samples) == 2**n


def test_a_time_limit_leaves_time_for_the_samples():
    cut = gs.max_cut(nx.gnm_random_graph(200, 900, seed=0), 1e6, samples=3, time_limit=1)
    assert len(cut.samples) == 3


@pytest.mark.parametrize("options", [{"samples": 0}, {"samples": 2.5}, {"offset": np.nan}])
def test_bad_options_are_refused(options):
    with pytest.raises(gs.InputError, match=next(iter(options))):
        gs.solve_qubo(np.eye(2), **options)


def test_the_sampler_takes_dimods_own_parameters():
    dimod = pytest.importorskip("dimod")
    from graphsync.dimod import Sampler

    bqm = dimod.generators.gnp_random_bqm(list("jihgfedcba"), 0.8, "SPIN", random_state=0)
    everything = dimod.ExactSolver().sample(bqm)
    samples = Sampler().sample(bqm, num_reads=7)
    dimod.testing.assert_sampleset_energies(samples, bqm)
    assert samples.record.energy == pytest.approx(np.sort(everything.record.energy)[:7])

    bqm = dimod.generators.ran_r(5, 80, seed=0)
    good = Sampler().sample(bqm, num_reads=3)
    binary = good.change_vartype("BINARY", inplace=False)
    for states in good, binary, list(good.samples())[::-1], dict(binary.first.sample):
        started = Sampler().sample(bqm, initial_states=states, time_limit=0)
        assert started.first.energy <= good.first.energy
    assert gs.solve_qubo(bqm, init=binary, time_limit=0).value <= good.first.energy
    with pytest.raises(gs.InputError, match="leaves out"):
        Sampler().sample(bqm, initial_states={0: 1})
