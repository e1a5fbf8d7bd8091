"""The limits that a saved task puts on the groups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphsync.check.inputs import as_saved
from graphsync.check.replay import Array, require


class Limits(NamedTuple):
    """The partitions of `n` nodes that are allowed.

    `fixed` maps the positions of some nodes to labels. Nodes with equal labels must share a group,
    and nodes with different labels must not.
    """

    n: int
    max_groups: int
    min_groups: int
    min_size: int
    max_size: int
    fixed: dict[int, Hashable]

    @classmethod
    def of(cls, nodes: Sequence[Hashable], task: Mapping[str, Any]) -> "Limits":
        n = len(nodes)

        def option(name: str, default: int) -> int:
            value = task.get(name)
            if value is None:
                return default
            require(isinstance(value, int) and value >= 1, f"{name} is not a positive whole number")
            return int(value)

        fixed = {}
        if task.get("fixed"):
            position = {node: k for k, node in enumerate(as_saved(nodes))}
            fixed_nodes, labels = zip(*task["fixed"])
            require(set(as_saved(fixed_nodes)) <= set(position), "a fixed node is not in the graph")
            fixed = {position[node]: label for node, label in zip(as_saved(fixed_nodes), labels)}
        return cls(
            n=n,
            max_groups=min(option("k", n), n),
            min_groups=option("min_groups", min(n, 1)),
            min_size=option("min_size", 1),
            max_size=min(option("max_size", n), n),
            fixed=fixed,
        )

    @property
    def most_groups(self) -> int:
        """No allowed partition has more groups than this. It is at least 1."""
        return max(min(self.max_groups, self.n // self.min_size), 1)

    def require_met(self, labels: Array) -> None:
        """Refute labels, numbered from 0 without gaps, that break a limit."""
        sizes = np.bincount(labels)
        require(len(sizes) <= self.max_groups, "the answer has more groups than k allows")
        require(len(sizes) >= self.min_groups, "the answer has fewer groups than min_groups")
        require((sizes <= self.max_size).all(), "the answer has a group larger than max_size")
        require((sizes >= self.min_size).all(), "the answer has a group smaller than min_size")
        # Fixed labels and groups must correspond one to one.
        matches = {(label, int(labels[node])) for node, label in self.fixed.items()}
        one_group_each = len(matches) == len({label for label, _ in matches})
        one_label_each = len(matches) == len({group for _, group in matches})
        require(one_group_each and one_label_each, "the answer does not keep the fixed labels")
