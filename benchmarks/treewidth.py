"""Exact cuts of real sparse graphs beside SMS, and exact solves of QPLIB's QUBO models.

    GRAPHSYNC_DATA=... python benchmarks/treewidth.py sparse [--sms PROGRAM] [FILE ...]
    GRAPHSYNC_DATA=... python benchmarks/treewidth.py qplib [--seconds S] [--check] [FILE ...]

sparse: `max_cut` with its defaults, on one thread. If that leaves a gap, `exact=True` is timed.
        SMS is at github.com/CharJon/SMS. Its time is the sum of its presolver's and its solver's,
        so neither program is charged for starting or for reading the file.
qplib:  `solve_qubo(exact=True)` on two threads. QuBowl's times are the published ones, from
        Mittelmann's QUBO benchmark of May 2026, and were measured on another machine. The
        table's values are those that this program proves, kept to notice a change.

The last column is the time of `check_proof`. Compilation is left out.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path
from statistics import geometric_mean, median
from tempfile import TemporaryDirectory

import gallery
import numpy as np
from public import rows
from units import timed

import graphsync as gs

SEEDS = 3


def check_seconds(problem, result):
    with TemporaryDirectory() as folder:
        path = Path(folder, "proof.npz")
        gs.save_solution(path, result)
        seconds, check = timed(lambda: gs.check_proof(problem, path), 1)
    assert check.ok and not check.not_replayed
    return seconds


def our_seconds(G, exact):
    """(the median over seeds, a result). The time limit only shortens the deferred relaxation."""
    limit = None if exact else 2
    gs.max_cut(G, threads=1, exact=exact, time_limit=2)
    cuts = [gs.max_cut(G, threads=1, exact=exact, seed=k, time_limit=limit) for k in range(SEEDS)]
    return median(cut.seconds for cut in cuts), cuts[0]


def sms_seconds(program, path, best, limit):
    """None if it proves nothing within the limit."""
    with TemporaryDirectory() as folder:
        report = Path(folder, "statistics.json")
        command = [program, path, "--statsfile", report, "--timelimit", str(round(limit))]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        statistics = json.loads(report.read_text())
    solver = statistics["solver stats"]
    if not solver["optimality proven"]:
        return None
    assert np.isclose(solver["best solution value"], best)
    return statistics["presolver stats"]["total runtime [s]"] + solver["runtime [s]"]


def chosen(folder, names):
    return [row for row in rows(folder) if not names or row["file"] in names]


def sparse(args):
    print(f"{'file':24}{'exact':>6}{'seconds':>10}{'SMS':>10}{'ratio':>8}{'check':>8}")
    ratios = []
    files = chosen("sparse", args.files)
    for row in files:
        G = gs.read_graph(row["path"])
        best = float(row["best_cut"])
        exact = not gs.max_cut(G, threads=1).optimal
        seconds, cut = our_seconds(G, exact)
        assert cut.optimal and np.isclose(cut.value, best, rtol=1e-13, atol=0)
        peer = args.sms and sms_seconds(args.sms.resolve(), row["path"], best, args.seconds)
        if peer and not exact:
            ratios.append(peer / seconds)
        cells = f"{peer:10.3f}{peer / seconds:8.0f}" if peer else f"{'-':>10}{'-':>8}"
        check = check_seconds(G, cut)
        print(f"{row['file']:24}{exact!s:>6}{seconds:10.4f}{cells}{check:8.2f}", flush=True)
    if ratios:
        print(f"by default: geometric mean {geometric_mean(ratios):.0f}, least {min(ratios):.0f}")
    if not (files or args.files):
        print(f"{'a torus of 10 by 10':30}{our_seconds(gallery.spin_glass(10, 0), False)[0]:10.4f}")


def qplib(args):
    print(f"{'file':18}{'value':>12}{'seconds':>10}{'QuBowl':>8}{'check':>8}  proof")
    for row in chosen("qplib", args.files):
        model = gs.read_qubo(row["path"])
        gs.solve_qubo(model, exact=True, time_limit=0.5)
        start = time.perf_counter()
        result = gs.solve_qubo(model, exact=True, threads=2, time_limit=args.seconds)
        seconds = time.perf_counter() - start
        peer = row["qubowl_seconds"] or "-"
        start_of_line = f"{row['file']:18}{result.value:12.0f}{seconds:10.2f}{peer:>8}"
        if result.optimal:
            assert not row["best"] or result.value == float(row["best"])
            check = check_seconds(model, result) if args.check else np.nan
            print(f"{start_of_line}{check:8.2f}  {result.proof.proof}", flush=True)
        else:
            print(f"{start_of_line}{'-':>8}  not proven, gap {result.gap:.1e}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sparse, qplib)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts, nargs="?", default="sparse")
    parser.add_argument("files", nargs="*", help="names from the reference table; default: all")
    parser.add_argument("--sms", type=Path, metavar="PROGRAM")
    parser.add_argument("--seconds", type=float, default=60, help="the time limit for each file")
    parser.add_argument("--check", action="store_true", help="replay the QPLIB proofs too")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
