"""solve_qubo on models with penalties, beside D-Wave's tabu search (pip install dwave-samplers).

    python benchmarks/penalties.py [KIND ...] [--seconds S] [--seeds N]

Both run on one thread. Tabu search gets the time that our whole call took, bound included. It runs
once at its defaults, and once with each other tenure in TENURES, and its best result counts.
Without --seconds we use the default effort; with it, a high effort and that time limit. Costs are
those of the constrained problem, plus any penalties, as means over the seeds.
"""

import argparse
from functools import partial

import numpy as np
import penalty_models
from units import installed, timed

import graphsync as gs

SIZES = {
    "knapsack": (20, 60),
    "tour": (10, 20, 30),
    "assignment": (15,),
    "market_split": (20, 30),
    "portfolio": (300,),
    "bisection": (200,),
    "colouring": (150,),
    "independent_set": (500,),
}
TENURES = None, 3


def by_tabu(Q, seconds, seed):
    import dimod
    from dwave.samplers import TabuSampler

    sample = partial(TabuSampler().sample, dimod.BQM(Q, "BINARY"), seed=seed)
    timeout = max(1, round(1000 * seconds))
    return min(sample(timeout=timeout, tenure=tenure).first.energy for tenure in TENURES)


def compare(kind, size, seed, limit, has_peer):
    """Our seconds, our cost, and the peer's cost."""
    Q, constant = getattr(penalty_models, kind)(size, seed)
    effort = 1 if limit is None else 1e6
    solve = partial(gs.solve_qubo, Q, effort=effort, time_limit=limit, threads=1, seed=seed)
    seconds, result = timed(solve, 1)
    assert result.value == result.labels @ Q @ result.labels
    peer = by_tabu(Q, seconds, seed) if has_peer else np.nan
    return seconds, result.value + constant, peer + constant


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(SIZES))
    parser.add_argument("--seconds", type=float, help="the time limit of each call")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    has_peer = installed("dwave")
    for kind in args.kinds or SIZES:  # load the kernels before anything is timed
        compare(kind, SIZES[kind][0], 0, 0.2, False)
    print(f"{'model':22}{'most seconds':>13}{'our cost':>12}{'tabu':>12}  better, equal, worse")
    for kind in args.kinds or SIZES:
        for size in SIZES[kind]:
            rows = [compare(kind, size, seed, args.seconds, has_peer) for seed in range(args.seeds)]
            seconds, ours, peer = np.transpose(rows)
            tally = f"{sum(ours < peer)}, {sum(ours == peer)}, {sum(ours > peer)}"
            numbers = f"{seconds.max():13.2f}{ours.mean():12.1f}{peer.mean():12.1f}"
            print(f"{f'{kind} {size}':22}{numbers}  {tally}", flush=True)
