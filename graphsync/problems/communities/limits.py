"""The limits that a user may set on the groups: their number, their sizes, and fixed nodes."""

from numbers import Integral
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import is_number


class Limits(NamedTuple):
    """The partitions of `n` nodes that are allowed.

    Attributes:
        n: The number of nodes.
        max_groups: The most groups.
        min_groups: The fewest groups.
        min_size: The fewest nodes in a group.
        max_size: The most nodes in a group.
        fixed: For each node, a label numbered from 0, or −1 for a free node. Nodes with equal
            labels must share a group, and nodes with different labels must not. None if all nodes
            are free.
    """

    n: int
    max_groups: int
    min_groups: int
    min_size: int
    max_size: int
    fixed: Array | None = None

    @classmethod
    def of(
        cls,
        n: int,
        k: int | None = None,
        min_groups: int | None = None,
        max_size: int | None = None,
        min_size: int | None = None,
        fixed: Array | None = None,
    ) -> "Limits":
        """The limits for the user's options. Raises `InputError` if no partition meets them all."""
        given = {"k": k, "min_groups": min_groups, "max_size": max_size, "min_size": min_size}
        for name, value in given.items():
            if value is not None and not (is_number(value, Integral) and value >= 1):
                raise InputError(
                    f"{name}={value!r} is out of range: give a whole number from 1, or leave it "
                    "out for no limit"
                )
        for name in "min_groups", "min_size":
            if (given[name] or 0) > n:
                raise InputError(
                    f"{name}={given[name]} cannot be met: the graph has only {n:,} nodes. Lower it."
                )
        most_groups = int(min(k or n, n))
        largest = int(min(max_size or n, n))
        limits = cls(n, most_groups, int(min_groups or 1), int(min_size or 1), largest, fixed)
        if n:
            limits._require_consistent()
        return limits

    def _require_consistent(self) -> None:
        n, k, min_groups, min_size, max_size, _ = self
        fixed_sizes = self.fixed_sizes
        if min_groups > k:
            raise InputError(
                f"min_groups={min_groups} and k={k} cannot both be met, since k is the most groups "
                "allowed. For an exact number of groups, give both that number."
            )
        if k * max_size < n:
            raise InputError(
                f"k={k} and max_size={max_size} cannot both be met: such groups hold "
                f"{k * max_size:,} of the {n:,} nodes. Raise max_size to {-(-n // k)}, or k to "
                f"{-(-n // max_size)}."
            )
        if min_size > max_size:
            raise InputError(
                f"min_size={min_size} and max_size={max_size} cannot both be met. Lower the first "
                "or raise the second."
            )
        if len(fixed_sizes) > k:
            raise InputError(
                f"fixed and k={k} cannot both be met: fixed has {len(fixed_sizes)} different "
                "labels, and each needs a group of its own. Raise k."
            )
        if fixed_sizes.max(initial=0) > max_size:
            raise InputError(
                f"fixed and max_size={max_size} cannot both be met: fixed gives "
                f"{fixed_sizes.max():,} nodes the same label. Raise max_size."
            )
        fewest, most = self.group_counts
        if fewest > most:
            if fewest == min_groups:
                cause = f"min_groups={min_groups}"
            else:
                cause = "fixed" if fewest == len(fixed_sizes) else f"max_size={max_size}"
            others = [f"min_size={min_size}"] if min_size > 1 else []
            if self.fixed is not None:
                others.append("fixed")
            raise InputError(
                f"the limits cannot all be met: {cause} needs at least {fewest:,} groups, and with "
                f"{' and '.join(others)} the {n:,} nodes fill at most {most:,}. Loosen one of them."
            )

    @property
    def fixed_sizes(self) -> Array:
        """The number of nodes that have each label of `fixed`."""
        if self.fixed is None:
            return np.zeros(0, np.int64)
        return np.bincount(self.fixed[self.fixed >= 0])

    @property
    def group_counts(self) -> tuple[int, int]:
        """The fewest and the most groups that a partition within all the limits can have."""
        fixed_sizes = self.fixed_sizes
        fewest = max(self.min_groups, len(fixed_sizes), -(-self.n // self.max_size))
        beyond_min_size = int(np.maximum(fixed_sizes - self.min_size, 0).sum())
        return fewest, min(self.max_groups, (self.n - beyond_min_size) // self.min_size)

    @property
    def most_groups(self) -> int:
        """The most groups that `k` and `min_size` allow, and at least 1. The bounds use this."""
        return max(min(self.max_groups, self.n // self.min_size), 1)

    @property
    def need_penalties(self) -> bool:
        """Whether there is a limit that the search keeps by charging for moves that break it."""
        return self.min_groups > 1 or self.min_size > 1 or self.max_size < self.n

    @property
    def allow_splits(self) -> bool:
        """Whether splitting a group can never break a limit."""
        return self.max_groups == self.n and self.min_size == 1 and self.fixed is None

    @property
    def are_absent(self) -> bool:
        return self.allow_splits and not self.need_penalties

    def broken_by(self, labels: Array) -> str:
        """A phrase that says how the labels break a limit, or "" if they break none."""
        if self.fixed is not None:
            held = self.fixed >= 0
            pairs = np.unique(np.c_[self.fixed[held], labels[held]], axis=0)
            if len(pairs) > len(self.fixed_sizes):
                return "nodes in different groups whose labels in fixed (--fixed) are equal"
            if len(pairs) > len(np.unique(pairs[:, 1])):
                return "nodes in one group whose labels in fixed (--fixed) differ"
        return self.broken_by_sizes(np.bincount(labels))

    def broken_by_sizes(self, sizes: Array) -> str:
        """As `broken_by`, for groups of these sizes, and ignoring the fixed nodes."""
        sizes = sizes[sizes > 0]
        if len(sizes) > self.max_groups:
            return f"{len(sizes):,} groups, more than k (-k)"
        if len(sizes) < min(self.min_groups, self.n):
            return f"{len(sizes):,} groups, fewer than min_groups (--min-groups)"
        if sizes.max(initial=0) > self.max_size:
            return f"a group of {int(sizes.max()):,} nodes, more than max_size (--max-size)"
        if sizes.min(initial=self.min_size) < self.min_size:
            return f"a group of {int(sizes.min()):,} nodes, fewer than min_size (--min-size)"
        return ""
