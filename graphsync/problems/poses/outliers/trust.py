"""The argument `trusted`: which measurements `robust` must keep."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.node_ids import positions
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.odometry import odometry
from graphsync.runtime.arrays import Array

Trusted = str | Iterable[tuple[Hashable, Hashable]] | Iterable[bool] | None

FORMS = 'trusted must be "odometry", "priors" or "none", list edges as (u, v), or hold one bool'


class Trust(NamedTuple):
    """A checked value of `trusted`.

    Attributes:
        odometry: Whether odometry is trusted.
        priors: Whether priors and position fixes are.
        pairs: The ends of further trusted edges, in either order.
        flags: If given, whether each edge is trusted.
        is_default: Whether nothing was given, so that marks in the input decide, if it has any.
    """

    odometry: bool = False
    priors: bool = False
    pairs: tuple[tuple[Hashable, Hashable], ...] = ()
    flags: Array | None = None
    is_default: bool = False

    @classmethod
    def of(cls, trusted: Trusted) -> "Trust":
        if trusted is None:
            return cls(odometry=True, priors=True, is_default=True)
        if isinstance(trusted, str):
            words = {word.strip() for word in trusted.split(",")}
            if words != {"none"} and not words <= {"odometry", "priors"}:
                raise InputError(
                    f"trusted={trusted!r} (--trust) is not known. Give odometry, priors, both with "
                    "a comma between them, or none alone"
                )
            return cls(odometry="odometry" in words, priors="priors" in words)
        try:
            listed: list = list(trusted)
            if listed and all(isinstance(entry, bool | np.bool_) for entry in listed):
                return cls(flags=np.array(listed))
            pairs = tuple((u, v) for u, v in listed)
            hash(pairs)
        except (TypeError, ValueError):
            raise InputError(f"{FORMS} for each edge") from None
        return cls(pairs=pairs)

    def untrusted(self, graph: PoseGraph) -> Array:
        """For each edge of the graph, whether it may be rejected."""
        edges = graph.edges
        if self.is_default and edges.suspect is not None:
            return edges.suspect.copy()
        if self.flags is not None:
            if len(self.flags) != len(edges):
                raise InputError(f"{FORMS} for each of the {len(edges)} edges")
            return ~self.flags
        if self.pairs:
            return ~self._listed(graph)
        return ~(odometry(graph) & self.odometry) & ~(edges.absolute & self.priors)

    def _listed(self, graph: PoseGraph) -> Array:
        """Which edges join one of the `pairs`. A pair that no edge joins is an error."""
        ids = (None, *graph.nodes)

        def keys(i: Array, j: Array) -> Array:
            return np.minimum(i, j) * len(ids) + np.maximum(i, j)

        present = keys(graph.edges.source + 1, graph.edges.target + 1)
        sources, targets = zip(*self.pairs)
        named = keys(positions(ids, sources), positions(ids, targets))
        if not (found := np.isin(named, present)).all():
            raise InputError(
                f"trusted names {self.pairs[found.argmin()]!r}, and the graph has no such edge. "
                "Correct the ids; a prior on v is (None, v)"
            )
        return np.isin(present, named)
