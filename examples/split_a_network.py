"""Seat the characters of Les Misérables at two tables, separating those who meet most.

    python examples/split_a_network.py [GRAPH_FILE]

The built-in graph is Knuth's count of the chapters that two characters share, from networkx.
"""

import sys

import networkx as nx

import graphsync as gs

G = gs.read_graph(sys.argv[1]) if len(sys.argv) > 1 else nx.les_miserables_graph()
cut = gs.max_cut(G)

for number, side in enumerate(cut.partition, 1):
    names = sorted(map(str, side))
    print(f"Side {number}, {len(names)} nodes: {', '.join(names[:6])}, ...")
print(f"The edges between the sides weigh {cut.value:g}.")
if cut.optimal:
    print("No split does better.")
else:
    print(f"No split exceeds {cut.bound:.2f}, so this one is within {cut.gap:.1%} of the best.")
