"""Communities by modularity or the constant Potts model; see docs/internals/communities.md."""

from graphsync.problems.communities.detect import (
    Communities,
    detect_communities,
    verify_communities,
)
from graphsync.problems.communities.hierarchy import Hierarchy, community_hierarchy

__all__ = [
    "Communities",
    "Hierarchy",
    "community_hierarchy",
    "detect_communities",
    "verify_communities",
]
