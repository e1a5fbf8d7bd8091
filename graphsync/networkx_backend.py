"""graphsync as a backend of networkx, for `leiden_communities` and `louvain_communities`.

    networkx.community.leiden_communities(G, backend="graphsync")

Every `import networkx` loads this module through an entry point, to call `backend_info`. So the
module imports nothing heavy until one of the two functions is called.
"""

from collections.abc import Hashable
from inspect import signature
from numbers import Real
from random import Random
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import networkx

DEFAULT_EFFORT = 0.25  # networkx's callers expect the time of one run of Leiden


def backend_info() -> dict[str, Any]:
    """What networkx shows about this backend in the documentation of its functions."""
    details = {
        "additional_docs": (
            "Runs `graphsync.detect_communities` with `bound=False`.\n"
            "`threshold` has no effect, and `max_level` must be None."
        ),
        "additional_parameters": {
            "effort : float, optional (default=0.25)": "Scales the work of the search.",
            "threads : int, optional": "The number of threads. By default, all cores are used.",
        },
    }
    return {
        "backend_name": "graphsync",
        "project": "graphsync",
        "package": "graphsync",
        "short_summary": "Fast community detection that repeats on any number of threads.",
        "functions": {"leiden_communities": details, "louvain_communities": details},
    }


class _Wrapped:
    """The "converted" graph that networkx asks for, which only refers to the original."""

    __networkx_backend__ = "graphsync"

    def __init__(self, graph: "networkx.Graph") -> None:
        self.graph = graph


class Backend:
    """The interface that networkx dispatches to."""

    @staticmethod
    def convert_from_nx(graph: "networkx.Graph", *_: object, **__: object) -> _Wrapped:
        return _Wrapped(graph)

    @staticmethod
    def convert_to_nx(result: object, *, name: str | None = None) -> object:
        return result.graph if isinstance(result, _Wrapped) else result

    @staticmethod
    def can_run(name: str, args: tuple[object, ...], kwargs: dict[str, object]) -> bool | str:
        """True, or the reason why this backend cannot serve a call."""
        parameters = signature(getattr(Backend, name)).parameters
        given = dict(zip(parameters, args)) | kwargs
        if given.get("max_level") is not None:
            return "graphsync does not stop at a level; leave max_level out"
        resolution = given.get("resolution")
        if isinstance(resolution, Real) and resolution < 0:
            return "graphsync does not take a negative resolution"
        return True

    @staticmethod
    def leiden_communities(
        G: _Wrapped,
        weight: Hashable | None = "weight",
        resolution: float = 1,
        max_level: None = None,
        seed: Random | int | None = None,
        *,
        effort: float = DEFAULT_EFFORT,
        threads: int | None = None,
    ) -> list[set[Hashable]]:
        """The communities as sets of nodes, the largest first."""
        from graphsync.problems.communities import detect_communities

        # networkx has cached the wrapper on the graph, and would warn on each call that reuses it.
        cache = getattr(G.graph, "__networkx_cache__", None) or {}
        cache.get("backends", {}).pop("graphsync", None)
        if G.graph.number_of_edges() == 0:
            return [{node} for node in G.graph]
        if seed is not None and not isinstance(seed, int):
            seed = int(seed.random() * 2**32)  # networkx has turned the seed into a generator
        found = detect_communities(
            G.graph,
            resolution=resolution,
            effort=effort,
            weight=weight,
            directed=G.graph.is_directed(),
            bound=False,
            seed=seed or 0,
            threads=threads,
            progress=False,
        )
        return found.communities

    @staticmethod
    def louvain_communities(
        G: _Wrapped,
        weight: Hashable | None = "weight",
        resolution: float = 1,
        threshold: float = 1e-7,
        max_level: None = None,
        seed: Random | int | None = None,
        *,
        effort: float = DEFAULT_EFFORT,
        threads: int | None = None,
    ) -> list[set[Hashable]]:
        """The same search as `leiden_communities`. The graph may be directed."""
        arguments = G, weight, resolution, max_level, seed
        return Backend.leiden_communities(*arguments, effort=effort, threads=threads)
