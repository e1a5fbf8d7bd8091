"""Predict how Zachary's karate club split, and see whether it had more than two factions.

    python examples/find_communities.py [GRAPH_FILE]

The built-in graph, with the club that each member joined, is Zachary's (1977), from networkx.
"""

import sys

import networkx as nx

import graphsync as gs

own_file = len(sys.argv) > 1
G = gs.read_graph(sys.argv[1]) if own_file else nx.karate_club_graph()

two = gs.detect_communities(G, k=2)
print(f"Two groups: modularity {two.value:.4f}, and no two groups exceed {two.bound:.4f}.")
if not own_file:
    officers = {member for member, club in G.nodes(data="club") if club == "Officer"}
    wrong = min(len(group ^ officers) for group in two.communities)
    print(f"They place {len(G) - wrong} of {len(G)} members in the club that they joined.")

free = gs.detect_communities(G)
sizes = [len(group) for group in free.communities]
print(f"Any number: {len(sizes)} groups, modularity {free.value:.4f}; largest sizes {sizes[:8]}.")
if free.value > two.bound:
    print("That is above the bound for two, so no two groups describe this network as well.")
