"""A picture of a cut of a square torus, for `graphsync demo maxcut`."""

from pathlib import Path

import numpy as np

from graphsync.runtime.arrays import Array
from graphsync.tables.decoding import PathLike
from graphsync.tables.writing import whole_file


def plot_lattice(
    path: PathLike, sides: Array, source: Array, target: Array, weight: Array, title: str
) -> None:
    """Draw each node as a cell shaded by its side of the cut, and the unsatisfied edges in red.

    `sides` is a square array of 0 and 1, and the edges' ends are indices into it, row by row. An
    edge is unsatisfied if it is positive and not cut, or negative and cut.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 8.4), dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.imshow(sides, cmap="Blues", vmin=-0.3, vmax=2.5)
    red = (sides.flat[source] != sides.flat[target]) != (weight > 0)
    ends = np.column_stack([source[red], target[red]])
    segments = np.stack([ends % len(sides), ends // len(sides)], axis=2)
    inside = np.ptp(segments, axis=1).max(axis=1) == 1  # the others wrap around the torus
    axes.add_collection(LineCollection(list(segments[inside]), colors="crimson", linewidths=2))
    axes.set_title(title, parse_math=False)
    axes.set(xticks=[], yticks=[])
    axes.set_xlabel(
        f"The shade is a node's side. Red edges ({red.sum():,} of {len(red):,}) are positive and "
        "not cut, or negative and cut."
    )
    with whole_file(path, "wb") as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower() or "png")
