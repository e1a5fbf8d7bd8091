"""The second position that fits a beacon's ranges.

A beacon here is a node that only ranges reach. If they were all taken from places near one line, or
in space near one plane, then the beacon's mirror image fits them about as well. A descent cannot
get from one image to the other, so the solver tries both, and the user is told if both are
plausible.
"""

from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.problems.poses.certified.terms import Terms
from graphsync.problems.poses.graph.lie_group import turned
from graphsync.runtime.arrays import Array

# At most this many Gauss-Newton steps take a mirror image to the nearest minimum.
STEPS = 20
# Their damping, as a fraction of the sum of the beacon's weights.
DAMPING = 1e-6
# The steps end when no beacon's cost falls by this fraction.
SETTLED = 1e-4
# The image is another position, and not the same one again, if it is further away than this many
# standard deviations of the beacon's best range.
DISTINCT = 3.0


class Mirrors(NamedTuple):
    """For each beacon, its other position, and what moving it there adds to the cost."""

    nodes: Array
    positions: Array
    extra_cost: Array
    is_distinct: Array


def mirror_images(terms: Terms, poses: Array) -> Mirrors:
    """The other position of each beacon, while all other nodes stay at their `poses`."""
    d = terms.d
    nodes, owner, places, distance, weight = _beacon_ranges(terms, poses)

    count = len(owner)
    by_beacon = sp.csr_array((np.ones(count), (owner, np.arange(count))), (len(nodes), count))

    def total(values: Array) -> Array:
        """The sum over each beacon's ranges."""
        sums = by_beacon @ values.reshape(count, prod(values.shape[1:]))
        return sums.reshape(len(nodes), *values.shape[1:])

    def cost(positions: Array) -> Array:
        lengths = np.linalg.norm(positions[owner] - places, axis=1)
        return total(weight * (lengths - distance) ** 2)

    here = poses[nodes, :d, d]
    centre = total(weight[:, None] * places) / total(weight)[:, None]
    spokes = places - centre[owner]
    spread, axes = np.linalg.eigh(
        total(weight[:, None, None] * spokes[:, :, None] * spokes[:, None])
    )
    # Where the places leave several axes free, all of them are mirrored.
    is_flat = spread <= spread[:, :1] + 1e-9 * spread[:, -1:]
    heights = turned(axes.transpose(0, 2, 1), here - centre) * is_flat
    image = here - 2 * turned(axes, heights)
    for _ in range(STEPS):
        spans = image[owner] - places
        lengths = np.linalg.norm(spans, axis=1)
        units = spans / np.where(lengths > 0, lengths, 1)[:, None]
        normal = total(weight[:, None, None] * units[:, :, None] * units[:, None])
        normal += DAMPING * total(weight)[:, None, None] * np.eye(d)
        gradient = total((weight * (lengths - distance))[:, None] * units)
        trial = image - np.linalg.solve(normal, gradient[:, :, None])[:, :, 0]
        is_lower = cost(trial) < (1 - SETTLED) * cost(image)
        if not is_lower.any():
            break
        image[is_lower] = trial[is_lower]
    best_weight = np.zeros(len(nodes))
    np.maximum.at(best_weight, owner, weight)
    is_distinct = best_weight * ((image - here) ** 2).sum(axis=1) > DISTINCT**2
    return Mirrors(nodes, image, cost(image) - cost(here), is_distinct)


def _beacon_ranges(terms: Terms, poses: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The nodes that are beacons, and four arrays with an entry for each range at a beacon.

    Those arrays hold the beacon's index among the beacons, the position of the range's other end,
    the measured distance and the weight.
    """
    ranges = terms.ranges()
    assert ranges is not None
    d = terms.d
    is_rigid = terms.rotation_weight + terms.translation_weight > 0
    is_beacon = np.ones(len(poses), bool)
    is_beacon[terms.source[is_rigid]] = False
    is_beacon[terms.target[is_rigid]] = False
    some = terms.take(ranges.rows)
    arms = np.concatenate([some.measurement[:, :d, d], np.zeros((len(some.source), d))])
    if some.lever is not None:
        arms[len(some.source) :] = some.lever
    ends = np.concatenate([some.source, some.target])
    is_beacon[ends[arms.any(axis=1)]] = False  # the world, which stands for all fixed nodes
    points = poses[ends, :d, d] + turned(poses[ends, :d, :d], arms)
    at_beacon = is_beacon[ends]
    nodes, owner = np.unique(ends[at_beacon], return_inverse=True)
    places = np.roll(points, len(some.source), axis=0)[at_beacon]
    distance, weight = (np.tile(values, 2)[at_beacon] for values in ranges[1:])
    return nodes, owner, places, distance, weight
