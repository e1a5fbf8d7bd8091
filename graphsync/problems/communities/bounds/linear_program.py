"""The linear programs of branch and cut, solved by the copy of HiGHS that comes with SciPy.

Nothing that HiGHS returns is trusted. It only proposes multipliers, from which the bound is then
computed with worst-case rounding. So a wrong answer from it can cost time, but not truth.

Easy programs go to the simplex method, which starts from the basis of the program before. Once one
of them needs many pivots, the rest go to the interior-point method, which is then up to ten times
as fast.

`scipy.optimize.linprog` can neither keep a basis nor be interrupted. So this module uses the class
behind it, which SciPy has had since 1.15. That class is not part of SciPy's public interface, and
`linprog` remains as the fallback.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run, seconds_left

PIVOTS = 200  # between two looks at the clock
MOST_PIVOTS = 2000  # a program that needs more is hard
# The interior-point method gives every row some multiplier. Under this fraction of the largest one,
# it is taken for zero, so that the row can be dropped and needs no evidence.
NEGLIGIBLE = 1e-9
DUAL_TOLERANCE = 1e-9  # a bound is only as tight as the multipliers are accurate


class ProgramSolution(NamedTuple):
    """What the solver takes for an optimal point, and for the multipliers of the inequalities."""

    x: Array
    multipliers: Array


class LinearProgram:
    """Maximise gains·x over 0 ≤ x ≤ 1 with A x ≤ limit, where the rows change between solves.

    HiGHS gets only the `columns` that some row has used. Every other variable follows its gain.
    """

    def __init__(self, variables: int) -> None:
        self.A = sp.csr_array((0, variables))
        self.limit = np.zeros(0)
        self.columns = np.zeros(0, np.int64)
        self.highs = _new_highs()
        self.is_hard = False

    def change_rows(self, kept: Array, new_rows: sp.csr_array, new_limits: Array) -> None:
        """Drop the rows that the mask `kept` does not mark, and append new ones."""
        new_columns = np.setdiff1d(new_rows.indices, self.columns)
        self.columns = np.append(self.columns, new_columns)
        self.A = sp.vstack([self.A[np.flatnonzero(kept)], new_rows], format="csr")
        self.limit = np.append(self.limit[kept], new_limits)
        if self.highs is None:
            return
        dropped = np.flatnonzero(~kept).astype(np.int32)
        self.highs.deleteRows(len(dropped), dropped)
        self.highs.addVars(len(new_columns), np.zeros(len(new_columns)), np.ones(len(new_columns)))
        rows = new_rows[:, self.columns]
        entries = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32), rows.data
        lower = np.full(len(new_limits), -np.inf)
        self.highs.addRows(len(new_limits), lower, new_limits, rows.nnz, *entries)

    def solve(self, gains: Array, run: Run) -> ProgramSolution | None:
        """The solver's proposal, or None if it failed or the run was stopped."""
        x = (gains > 0).astype(float)
        if not len(self.limit):
            return ProgramSolution(x, np.zeros(0))
        costs = -gains[self.columns]
        found = None if self.highs is None else self._by_highs(costs, run)
        if found is None and not run.stopped():
            found = self._by_linprog(costs, run)
        if found is None:
            return None
        x[self.columns] = np.clip(np.nan_to_num(found.x), 0, 1)
        return ProgramSolution(
            x, np.maximum(np.nan_to_num(found.multipliers, posinf=0, neginf=0), 0)
        )

    def _by_highs(self, costs: Array, run: Run) -> ProgramSolution | None:
        self.highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        if not self.is_hard:
            self._run_simplex(run)
        if self.is_hard and not self._run_interior_point(run):
            return None
        if self.highs.getModelStatus().name != "kOptimal":
            return None
        solution = self.highs.getSolution()
        multipliers = -np.array(solution.row_dual)
        if self.is_hard:
            multipliers[multipliers < NEGLIGIBLE * multipliers.max()] = 0
        return ProgramSolution(np.array(solution.col_value), multipliers)

    def _run_simplex(self, run: Run) -> None:
        for _ in range(MOST_PIVOTS // PIVOTS):
            self.highs.run()
            if self.highs.getModelStatus().name != "kIterationLimit" or run.stopped():
                return
        self.is_hard = True

    def _run_interior_point(self, run: Run) -> bool:
        """Returns False if this version of SciPy gives no way to interrupt the method."""
        from scipy.optimize._highspy import _core

        def look_at_clock(_kind: int, _message: str, _state: object, reply: Any, _: object) -> None:
            reply.user_interrupt = bool(run.stopped())

        try:
            self.highs.setOptionValue("solver", "ipm")
            self.highs.setOptionValue("run_crossover", "off")
            self.highs.setCallback(look_at_clock, None)
            self.highs.startCallback(_core.cb.HighsCallbackType.kCallbackIpmInterrupt)
            self.highs.run()
        except (AttributeError, TypeError, RuntimeError):
            self.highs = None
            return False
        return True

    def _by_linprog(self, costs: Array, run: Run) -> ProgramSolution | None:
        from scipy.optimize import linprog

        options = {"presolve": False, "dual_feasibility_tolerance": DUAL_TOLERANCE}
        A = self.A[:, self.columns]
        for method in ("highs-ipm", "highs-ds") if self.is_hard else ("highs-ds", "highs-ipm"):
            options["time_limit"] = min(max(seconds_left(run, None), 0), 1e9)
            found = linprog(costs, A, self.limit, bounds=(0, 1), method=method, options=options)
            if found.success:
                self.is_hard |= found.nit > MOST_PIVOTS
                return ProgramSolution(found.x, -found.ineqlin.marginals)
        return None


def _new_highs() -> Any:
    """An empty HiGHS model, or None if this version of SciPy does not offer one."""
    try:
        # Importing scipy.optimize takes longer than most searches, so it waits until now.
        from scipy.optimize._highspy._core import _Highs
    except ImportError:
        return None
    highs = _Highs()
    options = {
        "output_flag": False,
        "presolve": "off",
        "solver": "simplex",
        "simplex_iteration_limit": PIVOTS,
        "dual_feasibility_tolerance": DUAL_TOLERANCE,
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    return highs
