"""Testing measurements as they arrive, and changing that decision on later evidence.

With `robust`, each untrusted measurement that closes a loop is tested against the map's own
uncertainty (`outliers/acceptance.py`), and is held out if it fails. That decision can be wrong in
both directions: the map may be off, or so uncertain that a false loop fits. So from time to time
all decisions are *reviewed*, by the search that `optimize_poses` uses. A review takes time in
proportion to the whole map, and therefore runs only

- when several held-out measurements ask for the same correction of the map, and
- whenever the number of tested measurements has grown by half, if they are still few or one was
  held out since the last such review.

Without `robust` nothing is held out, but a gross misfit is reported.
"""

from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from graphsync.errors import notice
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.incremental.arrivals import ArrivalTest, Correction, LiveTrust
from graphsync.problems.poses.incremental.fresh_start import fresh_start
from graphsync.problems.poses.incremental.live_map import LiveMap
from graphsync.problems.poses.outliers.acceptance import CHI_SQUARED_99, GROSS
from graphsync.problems.poses.outliers.calibration import HIGHEST_VARIANCE, Calibration
from graphsync.problems.poses.outliers.inlier_fit import Fit, Fitter, Guide
from graphsync.problems.poses.outliers.reject import prepared_search, selected
from graphsync.problems.poses.outliers.search import Inliers, InlierSearch
from graphsync.runtime.clock import Clock

# Up to this many tests the noise is not known well, so reviews run even if nothing was held out.
EARLY_TESTS = 64
# More new loops than this in one update go straight to a review, as one graph.
MOST_SINGLE_TESTS = 50
# A held-out measurement is compared with so many of the latest ones.
RECENT = 8
# Each agreeing measurement pays for the review of this many rows, so larger maps need more of them.
ROWS_PER_AGREEMENT = 5000
# False loops that agree with each other are refused a few times in a row as a matter of course.
FEW_REFUSALS = 4
# Until loops show otherwise, the real variance may well be this many times the stated one.
ASSUMED_VARIANCE = 3.0


class Decisions(NamedTuple):
    """The rows that an update took into use and held out, and one to report as a misfit."""

    accepted: list[int]
    rejected: list[int]
    misfit: int | None


class Unscreened:
    """Takes every measurement into the map."""

    trust: LiveTrust | None = None
    advice = "If measurements can be false, pass robust=True"

    def __init__(self) -> None:
        self._misfits = 0

    def take_in(self, live_map: LiveMap, clock: Clock) -> Decisions:
        """Take the new rows into the map, and bring its estimate to the minimum."""
        placing: list[int] = []
        loops = live_map.join(live_map.new_rows(), placing)
        misfit = self._accept(live_map, loops, clock)
        placing += live_map.place_lone_fixes(clock)
        return Decisions(placing + loops, [], misfit)

    def report_misfit(self, ends: tuple[Hashable, Hashable]) -> None:
        u, v = ends
        what = f"prior or fix on {v!r}" if u is None else f"edge ({u!r}, {v!r})"
        units = ", such as degrees of latitude and longitude in place of metres" * (u is None)
        notice(
            f"the {what} does not fit the map, by far more than its noise allows, and it bends the "
            f"map. It may be false, overconfident, or in the wrong units{units}. {self.advice}"
        )

    def misfit(self, live_map: LiveMap, rows: list[int], chi2_before: float) -> int | None:
        """The worst of these rows, if they have raised χ² grossly and that is to be reported.

        Misfits tend to come in series, so only the first, second, fourth and so on are reported.
        """
        solver = live_map.solver
        if solver is None or not rows:
            return None
        earlier_loops = max(len(solver.rows) - len(solver.nodes) + 1 - len(rows), 0)
        # Stated noise is often too low, so the χ² of the earlier loops scales the threshold. That
        # does not apply to fixes: in the wrong units, their misfit grows too gradually for it.
        variance = max((ASSUMED_VARIANCE + chi2_before / solver.k) / (1 + earlier_loops), 1)
        if live_map.measurements.ends.item(rows[-1], 0) == WORLD:
            variance = 1
        allowed = HIGHEST_VARIANCE * solver.k * len(rows) + GROSS * CHI_SQUARED_99[solver.k]
        if solver.chi2 - chi2_before <= variance * allowed:
            return None
        self._misfits += 1
        if self._misfits.bit_count() > 1:
            return None
        return rows[int(np.square(solver.errors(np.array(rows))).sum(axis=1).argmax())]

    def _accept(self, live_map: LiveMap, loops: list[int], clock: Clock) -> int | None:
        """Use these loops with no test. Returns their `misfit`."""
        chi2_before = live_map.solver.chi2 if live_map.solver else 0.0
        for row in loops:
            live_map.accept(row)
        live_map.settle(clock)
        return self.misfit(live_map, loops, chi2_before)


class Screening(Unscreened):
    """Holds out the untrusted measurements that do not fit."""

    trust: LiveTrust
    advice = "It is trusted, so robust keeps it; the argument trusted changes that"

    def __init__(self, trust: LiveTrust) -> None:
        super().__init__()
        self.trust = trust
        self._test = ArrivalTest()
        self._recent: deque[tuple[Correction, list[int]]] = deque(maxlen=RECENT)
        self._calibration: Calibration | None = None  # from the last whole review
        self._tested = 0
        self._next_review = 1
        self._refusals = 0  # reviews in a row that left their agreeing rows out
        self._has_doubt = False  # whether anything was held out since the last whole review

    def take_in(self, live_map: LiveMap, clock: Clock) -> Decisions:
        self.trust.extend(live_map.measurements)
        is_suspect = self.trust.is_suspect
        placing: list[int] = []
        # Trusted rows go first, so that a new pose is placed by its odometry and not by a loop.
        loops = live_map.join(sorted(live_map.new_rows(), key=is_suspect.__getitem__), placing)
        placing += live_map.place_lone_fixes(clock)
        self._test.follow_odometry(live_map, placing)
        suspects = [r for r in loops if is_suspect[r] and not self._test.is_exact(live_map, r)]
        untested = set(loops).difference(suspects)
        misfit = self._accept(live_map, sorted(untested), clock)

        was_held_out: set[int] = set()
        changed: set[int] = set()
        agreeing: list[int] = []
        if len(suspects) > MOST_SINGLE_TESTS:
            live_map.held_out.update(dict.fromkeys(suspects))
        else:
            for row in suspects:
                agreeing = self._judge(live_map, row, clock) or agreeing
        self._tested += len(suspects)

        is_forced = misfit is not None or len(suspects) > MOST_SINGLE_TESTS
        is_whole = self._is_whole_review_due(is_forced, bool(agreeing))
        if is_whole or agreeing:
            was_held_out = set(live_map.held_out)
            self._review(live_map, None if is_whole else agreeing, clock)
            changed = was_held_out.symmetric_difference(live_map.held_out)
            if agreeing and agreeing[-1] not in live_map.held_out:
                self._refusals = 0
            elif agreeing:
                self._refusals += 1

        new = placing + loops
        decided = sorted(changed.difference(new)) + new
        return Decisions(
            [row for row in decided if row not in live_map.held_out],
            [row for row in decided if row in live_map.held_out],
            misfit,
        )

    def _is_whole_review_due(self, is_forced: bool, has_agreement: bool) -> bool:
        """Whether this update should search from scratch. Also schedules the next such review."""
        has_reason = self._has_doubt or self._tested <= EARLY_TESTS
        if is_forced or (self._tested >= self._next_review and has_reason):
            self._next_review = self._tested + max(self._tested // 2, 1)
            self._has_doubt = False
            self._refusals = 0
            return True
        # If rows keep agreeing in vain, the map may be too far off for a search from the present
        # decisions. So a review is whole after a few refusals, and whenever their number doubles.
        return has_agreement and self._refusals >= FEW_REFUSALS and self._refusals.bit_count() == 1

    def _judge(self, live_map: LiveMap, row: int, clock: Clock) -> list[int]:
        """Accept or hold out one loop. Returns held-out rows that agree enough for a review."""
        solver = live_map.solver
        assert solver is not None
        arrival = self._test.of(live_map, row)
        if arrival.size <= arrival.limit:
            live_map.accept(row)
            live_map.settle(clock)
            return []
        live_map.held_out[row] = None
        self._has_doubt = True

        group: list[int] = []
        for correction, others in reversed(self._recent):
            if others[-1] in live_map.held_out and correction.explains(live_map, row, arrival):
                group = others
                break
        group.append(row)
        self._recent.append((Correction.of(live_map, row), group))
        # After a review that changed nothing, the group must double before the next one.
        is_enough = len(group) > 1 and len(group) * ROWS_PER_AGREEMENT >= len(solver.rows)
        return group if is_enough and len(group).bit_count() == 1 else []

    def _review(self, live_map: LiveMap, agreeing: list[int] | None, clock: Clock) -> None:
        """Search for better decisions, from the present ones with the `agreeing` rows put in.

        Without such rows, the review is whole: it measures the noise again, and also searches from
        scratch.
        """
        solver = live_map.solver
        assert solver is not None
        held_out = list(live_map.held_out)
        graph, nodes = live_map.graph(held_out)
        assert graph.estimate is not None
        rows = np.sort(np.append(solver.rows, np.array(held_out, np.int64)))
        suspect = np.array(self.trust.is_suspect, bool)[rows]
        is_used = ~np.isin(rows, held_out)
        with live_map.quiet_run(clock) as run:
            fitter = Fitter.of(PoseReduction(graph), run, Guide(graph.estimate, fresh_start))
            calibration = None if agreeing is None else self._calibration
            search, self._calibration = prepared_search(fitter, suspect, calibration)
            present = search.fitter.fit(is_used & search.candidates.used)
            if agreeing is None:
                best = _afresh_or_improved(search, present)
            else:
                best = search.improved(search.fitter.fit(present.kept | np.isin(rows, agreeing)))
            if best is None or run.stopped():
                return
            if agreeing and best.fit.truncated(best.limit) >= present.truncated(best.limit):
                return
            kept, poses = selected(search, best)
        if poses is not None and not np.array_equal(kept, is_used):
            live_map.held_out = dict.fromkeys(rows[~kept].tolist())
            solver.restart(nodes, poses, rows[kept])
            live_map.settle(clock)


def _afresh_or_improved(search: InlierSearch, present: Fit) -> Inliers | None:
    """The better of a search from scratch and one from the present decisions.

    They are compared under the limits of the first. Those of the present decisions would favour
    them: once true rows are held out, the rest show too little noise, and rejecting looks cheap.
    """
    afresh, improved = search.best(), search.improved(present)
    if afresh is None or improved is None:
        return improved
    return min(improved, afresh, key=lambda found: found.fit.truncated(afresh.limit))
