"""A picture of how a solve went."""

from pathlib import Path

from graphsync.results.solution import Solution
from graphsync.tables.decoding import PathLike
from graphsync.tables.writing import whole_file


def plot_history(path: PathLike, solution: Solution, title: str = "") -> None:
    """Draw, against time, how far the value was from its last one, the residual, and the gap."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5), dpi=130, layout="constrained")
    axes = figure.subplots()
    size = abs(solution.value) or 1.0
    steps = [step for step in solution.history if step.value is not None]
    end = max([solution.seconds, *(step.seconds for step in steps)])
    series: dict[str, list[tuple[float, float | None]]] = {
        "distance to the last value": [
            (step.seconds, abs((step.value or 0.0) - solution.value) / size) for step in steps
        ],
        "residual of the sweeps": [(step.seconds, step.residual) for step in solution.history],
        "proven gap": [(end, solution.gap)],
    }
    for (label, points), style in zip(series.items(), (".-", "x-", "o")):
        if drawn := [point for point in points if point[1]]:
            axes.semilogy(*zip(*drawn), style, label=label)
    if axes.lines:
        axes.legend()
    axes.set(xlabel="seconds", ylabel="relative size", xlim=(0, 1.05 * end or 1))
    axes.set_title(title, parse_math=False)
    with whole_file(path, "wb") as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower() or "png")
