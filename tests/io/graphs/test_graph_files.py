"""What particular files mean, which notices they get, and which are refused."""

import csv
import gzip
import io
import json
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path

import judges
import networkx as nx
import numpy as np
import pytest

from graphsync import InputError, check_proof, read_graph
from graphsync.cli.main import main
from graphsync.errors import InputWarning

CASES = Path(__file__).parent / "cases"
EXPECTED = list(csv.DictReader((CASES / "expected.csv").read_text().splitlines()))


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "graph").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_graph(tmp_path / "graph", **options)

    return read


def edges(graph):
    return {f"{u}-{v}": w for u, v, w in graph.to_networkx().edges(data="weight")}


RING = "".join(f"{k} {k % 12 + 1}\n" for k in range(1, 13))
GRAPHML = '<graphml><key id="w" for="edge" attr.name="weight">{}</key><graph>{}</graph></graphml>'
APOC = '"_id","_labels","name","_start","_end","_type","weight"\n'

QUIET = [
    ("a b\n//host a", {"a-b": 1, "a-//host": 1}),
    ("// two ties\na b 2\nb c 3", {"a-b": 2, "b-c": 3}),
    ("Weight\nJo Ann (pp) b = 2\nb (pd) c = 3", {"Jo Ann-b": 2, "b-c": 3}),
    ('"SUID","shared name","weight"\n"7","a (pp) b","2"\n"8","b (pp) c","3"', {"a-b": 2, "b-c": 3}),
    (",who,weight\na,b,2\nb,c,3", {"a-b": 2, "b-c": 3}),
    ("edge(1,2).\nedge(2,3).", {"1-2": 1, "2-3": 1}),
    ("('a', 'b'): 2\n('b', 'c'): 3", {"a-b": 2, "b-c": 3}),
    ("1 - 2: 5\n2 - 3: 6", {"1-2": 5, "2-3": 6}),
    ("1 2", {"1-2": 1}),
    ("1 2\n2 1\n1 2\n3 3", {"1-2": 1, "3-3": 1}),
    ("1 2 4\n2 1 4\n2 3 0", {"1-2": 4, "2-3": 0}),
    ("007 7\n7 07", {"007-7": 1, "7-07": 1}),
    ("-5 8400000000000000001\n-5 3", {"-5-3": 1, "-5-8400000000000000001": 1}),
    ('"Lee, Ann","say ""hi""",2', {'Lee, Ann-say "hi"': 2}),
    ('"New York" Boston 2\nBoston Salem 3', {"New York-Boston": 2, "Boston-Salem": 3}),
    ("New York\tSan Jose", {"New York-San Jose": 1}),
    ('source,target,note\na,b,"two\nlines"\nb,c,x', {"a-b": 1, "b-c": 1}),
    ("from,to\n#a,#b\n# remark\nc,#a", {"#a-#b": 1, "#a-c": 1}),
    ('"x","y"\n"1",5,6\n"2",6,7', {"5-6": 1, "6-7": 1}),
    ('a,b,"1,234.5"\nb,c,"2,000"', {"a-b": 1234.5, "b-c": 2000}),
    ("sep=;\na;b;1.234,5\nb;c;2,125", {"a-b": 1234.5, "b-c": 2.125}),
    ("1 2 {}\n2 3 {'weight': np.float64(2.5), 'x': 'a b'}", {"1-2": 1, "2-3": 2.5}),
    ("Zoe\u0308 a\nZo\u00eb b", {"Zoë-a": 1, "Zoë-b": 1}),
    ("a b 1e23\nb c 9007199254740994", {"a-b": 1e23, "b-c": 2.0**53 + 2}),
    ("3 2\n0 1 5\n1 2 6", {"0-1": 5, "1-2": 6}),
    ("4 4\n2 4\n1 3\n2 4\n1 3", {"1-2": 1, "1-4": 1, "2-3": 1, "3-4": 1}),
    ("5 1\n\n3\n2\n", {"2-3": 1}),
    ("0 1 0\n1 0 2\n0 2 0", {"0-1": 1, "1-2": 2}),
    ("p edge 3 2\ne 1 2\ne 2 1\ne 2 3\ne 3 2", {"1-2": 1, "2-3": 1}),
    ("p tw 3 2\n1 2\n2 3", {"1-2": 1, "2-3": 1}),
    ("%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1", {"1-2": 1}),
    ("%%MatrixMarket matrix coordinate pattern symmetric\n%3 3 1\n2 1", {"1-2": 1}),
    ("*Vertices 3\n*Edgeslist\n1 2 3\n*Edges\n2 3 c Blue", {"1-2": 1, "1-3": 1, "2-3": 1}),
    ('*Network n\n*vertices 3 1\n1 "a b"\n*matrix\n0 4', {"a b-3": 4}),
    ('graph[node[id 1 label "&#233;"]node[id 2 label "b"]edge[source 1 target 2]]', {"é-b": 1}),
    (GRAPHML.format("<default>3</default>", '<edge source="a" target="b"/>'), {"a-b": 3}),
    ("#node1\tnode2\tweight\na\tb\t2", {"a-b": 2}),
    (",a,b,c\na,,2,\nb,2,NA,3\nc,,3,", {"a-b": 2, "b-c": 3}),
    ("who,c,a,b\na,0,0,2\nb,3,2,0\nc,0,0,3", {"a-b": 2, "b-c": 3}),
    ('"a" "b" "c"\n"a" 0 2 0\n"b" 2 0 3\n"c" 0 3 0', {"a-b": 2, "b-c": 3}),
    ('"1" "2" "3"\n"1" 0 2 0\n"2" 2 0 3\n"3" 0 3 0', {"1-2": 2, "2-3": 3}),
    ('"","X1.a","b","c"\n"1 a",0,2,0\n"b",2,0,3\n"c",0,3,0', {"1 a-b": 2, "b-c": 3}),
    ("id;a;b;c\na;;1;\nb;1;;\nc;;;", {"a-b": 1}),
    ("0\n2 0\n0 3 0\n0 0 4 0", {"0-1": 2, "1-2": 3, "2-3": 4}),
    ("a pp b c\nd\nb pd c", {"a-b": 1, "a-c": 1, "b-c": 1}),
    ("hub a 2\nhub b 3\nhub c 4\nhub d 5", {"hub-a": 2, "hub-b": 3, "hub-c": 4, "hub-d": 5}),
    ("dl n=3 format=edgelist1\nlabels embedded:\ndata:\na b 2\nb c", {"a-b": 2, "b-c": 1}),
    ("dl n=3 format=nodelist1\nlabels:\na,b,c\ndata:\n1 2 3", {"a-b": 1, "a-c": 1}),
    ('{"nodes":[{"name":"a"},{"name":"b"}],"links":[{"source":1,"target":0}]}', {"a-b": 1}),
    ('{"elements":{"edges":[{"data":{"source":"a","target":"]","weight":2}}]}}', {"a-]": 2}),
    ('[["a", "b", 2], ["b", "c"]]', {"a-b": 2, "b-c": 1}),
    ("Graph [ Node [ ID 1 ] Node [ ID 2 ] Edge [ Source 1 Target 2 ] ]", {"1-2": 1}),
    ('{"a": ["b", "c"], "b": ["a"], "c": []}', {"a-b": 1, "a-c": 1}),
    (",to,from,a\nto,0,2,0\nfrom,2,0,3\na,0,3,0", {"to-from": 2, "from-a": 3}),
    (",,0\na,b,\nb,c,", {"a-b": 1, "b-c": 1}),
    ("(a),(b)\n(b),(c)", {"(a)-(b)": 1, "(b)-(c)": 1}),
    ("a::b c::d", {"a::b-c::d": 1}),
    ("# 1\n1 2\n2 3\n# 2\n2 3\n# 3\n3 1", {"1-2": 1, "1-3": 1, "2-3": 1}),
    ("dl n=2 format=el1\nlabels:\na,b\nlabels embedded:\ndata:\nb a", {"a-b": 1}),
    ("# my graph [draft]\n1 2", {"1-2": 1}),
    (
        "dl n=3 format = edgelist\nlabels embedded:\ndata:\nAnn bob\nBOB cy",
        {"Ann-bob": 1, "bob-cy": 1},
    ),
    ("dl n=3 format=upperhalf diagonal absent\ndata:\n2 0\n3", {"1-2": 2, "2-3": 3}),
    ("dl n=3 format=lowerhalf\ndata:\n0\n2 0\n0 3 0", {"1-2": 2, "2-3": 3}),
    ("dl n=2 diagonal=absent\ndata:\n4\n4", {"1-2": 4}),
    ('*Vertices 3\n0 "a"\n1 "b"\n2 "c"\n*Edges\n0 1\n1 2', {"a-b": 1, "b-c": 1}),
    ("*Vertices 3\n*Edges\n0 1 2\n*Edgeslist\n2 0 1", {"0-1": 2, "0-2": 1, "1-2": 1}),
    ("*Vertices 3\n*Edges\n1: 1 2\n2: 2 3", {"1-2": 1, "2-3": 1}),
    ("*Vertices 3\n*Bipartite 3\n1 3 2\n2 3 1", {"1-3": 2, "2-3": 1}),
    ("head,relation,tail\nann,has,cat\nbob,has,dog", {"ann-cat": 1, "bob-dog": 1}),
    ("object,predicate,subject\ncat,of,ann\ndog,of,bob", {"ann-cat": 1, "bob-dog": 1}),
    (":TYPE,a:START_ID(P),b:END_ID(P),weight:float\nK,1,2,3\nK,2,3,4", {"1-2": 3, "2-3": 4}),
    ("~id,~label,~from,~to\ne1,x,a,b\ne2,y,b,c", {"a-b": 1, "b-c": 1}),
    ('source,target,note\na,b,"one\ntwo\nthree\nfour\nfive"', {"a-b": 1}),
    ("```csv\nsource,target\na,b\n```", {"a-b": 1}),
    (APOC + '"7",":A","x",,,,\n"8",":B","y",,,,\n,,,"8","7","OF","2.5"', {"7-8": 2.5}),
    ('dl n=2 format=el1\nlabels embedded:\ndata:\n"Big Data: x" b', {"Big Data: x-b": 1}),
    ("dl n=3 format=el1\nlabels:\na,b,c\ndata:\nA b\n2 3", {"a-b": 1, "b-c": 1}),
    ("dl n=3\nlabels embedded\ndata:\na b c\nB 1 0 2\nA 0 1 0\nC 0 2 0", {"B-A": 1, "B-C": 2}),
    ("*Vertices 3\n*Edges\n1 2 [1-3]\n2 3 4 [2,5-*]", {"1-2": 1, "2-3": 4}),
    ('[{"head": "a", "relation": "r", "tail": "b"}]', {"a-b": 1}),
    ("PAR1 PAR2\nPAR2 F2", {"PAR1-PAR2": 1, "PAR2-F2": 1}),
]

NOTICED = [
    ("level_0,level_1,0\na,b,2\nb,c,3", {"a-b": 2, "b-c": 3}, "read as the weight"),
    ("1 2 4\n2 1 5\n2 3 1\n2 3 1", {"1-2": 9, "2-3": 2}, "2 edges repeat a pair"),
    ("1 2 1082040961\n2 1 1082155839", {"1-2": 1}, "looks like times"),
    ("a b friend\nb c foe", {"a-b": 1, "b-c": 1}, "holds no numbers"),
    ("u,v,year\n1,2,1999\n2,3,2001", {"1-2": 1, "2-3": 1}, "every edge weighs 1"),
    ("1 2 5 1082040961\n2 3 6 1082155839", {"1-2": 5, "2-3": 6}, "left out"),
    ("a b 2\nb c", {"a-b": 2, "b-c": 1}, "line 2: the weight is missing"),
    ("9 2\n1 2\n2 3", {"1-2": 1, "2-3": 1}, "numbers of nodes and edges"),
    ("node1,node2\na,b\nb,c", {"a-b": 1, "b-c": 1}, "read as a header"),
    ("Friends\n1 2\n2 3", {"1-2": 1, "2-3": 1}, "line 1: 'Friends'"),
    ("# Nodes: 3 Edges: 9\n1 2", {"1-2": 1}, "promises 9 edges"),
    ("José Zoë".encode("latin-1"), {"José-Zoë": 1}, "Latin-1"),
    ("% bip unweighted\n1 1\n2 1", {"L1-R1": 1, "L2-R1": 1}, "bipartite"),
    ("*Vertices 2\n1 a\n2 a\n*Edges\n1 2", {"1-2": 1}, "share a label"),
    ("graph [ node [ id 1 ] edge [ source 1 target 1 value 3 ] ]", {"1-1": 3}, "'value'"),
    ("# time i j\n20 1 2\n40 2 3", {"1-2": 1, "2-3": 1}, "every edge weighs 1"),
    ("a b 2\nb a 2\nb c 1", {"a-b": 4, "b-c": 1}, "not every pair weighs the same both ways"),
    ("a b 1000000\nb a 1000001", {"a-b": 2000001}, "added up"),
    ("a b 0.25\nb a 0.25000000000000006", {"a-b": 0.25}, "only to rounding"),
    ("a likes b\nb likes c\nc knows a", {"a-b": 1, "a-c": 1, "b-c": 1}, "columns 1 and 3 were"),
    ("E 1 2\nE 2 3\nE 3 1", {"1-2": 1, "1-3": 1, "2-3": 1}, "one repeated word"),
    ("one,type,other\na,t,b\nc,u,d\nb,t,c", {"a-b": 1, "b-c": 1, "c-d": 1}, "columns 1 and 3"),
    ("1 1\n2 2\n3 3", {"1-1": 1, "2-2": 1, "3-3": 1}, "every edge is a self-loop"),
    ("1 2 3\n2 3\n3", {"1-2": 1, "1-3": 1, "2-3": 1}, "adjacency list"),
    ("a: b c\nb: c", {"a-b": 1, "a-c": 1, "b-c": 1}, "adjacency list"),
    ("1 0 0 0 1\n0 0 1 0 0", {"L0-R0": 1, "L0-R4": 1, "L1-R2": 1}, "two-mode"),
    ("x y z\nann 1 0 0\nbob 0 2 0", {"ann-x": 1, "bob-y": 2}, "two-mode"),
    (",x,y,z\na,1,1,0\nb,0,0,1\nc,0,0,1", {"a-x": 1, "a-y": 1, "b-z": 1, "c-z": 1}, "two-mode"),
    ("%%MatrixMarket matrix array real general\n1 2\n0\n5", {"L1-R2": 5}, "two-mode"),
    ("dl nr=1 nc=2\nrow labels:\na\ncolumn labels:\nx y\ndata:\n0 3", {"a-y": 3}, "two-mode"),
    ("0,1\na,b\nb,c", {"a-b": 1, "b-c": 1}, "read as a header"),
    ("0,1,2\n1,3,5", {"0-1": 2, "1-3": 5}, "If pandas wrote it as a header"),
    ("w,7,8,9,10\na,1,0,0,0\nb,0,0,0,2", {"a-7": 1, "b-10": 2}, "two-mode"),
    ("2 5\n1 0 0 0 1\n0 0 1 0 0", {"L0-R0": 1, "L0-R4": 1, "L1-R2": 1}, "two-mode"),
    ('[{"source": 1, "target": 2, "km": 4}]', {"1-2": 1}, "To use one of 'km'"),
    (",a,b,All\na,0,2,2\nb,2,0,2\nAll,2,2,4", {"a-b": 2}, "holds sums"),
    (",b,c,d\na,2,0,0\nb,0,3,0\nc,0,0,4", {"a-b": 2, "b-c": 3, "c-d": 4}, "read as one node"),
    ("% sym dynamic\n1 2 +1 5\n2 3 +1 6\n3 2 -1 7", {"1-2": 1}, "after the last change"),
    ("Facts\na is b\nb has c\nc is a", {"a-b": 1, "a-c": 1, "b-c": 1}, "as a title"),
    ("a b 9007199254740993", {"a-b": 2.0**53}, "9007199254740993 is above 2.53"),
    ('[["a", "b", 9007199254740993]]', {"a-b": 2.0**53}, "above 2.53"),
    ("2 1\n1 2 -9007199254740993", {"1-2": -(2.0**53)}, "above 2.53"),
    ("a b 9007199254740992\na b 1", {"a-b": 2.0**53}, "Sums above 2.53"),
    (":START_ID(User)|:END_ID(Post)\n1|1\n2|1", {"L1-R1": 1, "L2-R1": 1}, "two-mode"),
    ("docId,from,to\n7,a,b\n9,b,c", {"a-b": 1, "b-c": 1}, "every edge weighs 1"),
    ("from,to,id(r)\na,b,7\nb,c,9", {"a-b": 1, "b-c": 1}, "every edge weighs 1"),
    ("from,to,order_no\na,b,7\nb,c,9", {"a-b": 1, "b-c": 1}, "every edge weighs 1"),
    ("from,to,weight_id\na,b,7\nb,c,9", {"a-b": 1, "b-c": 1}, "every edge weighs 1"),
    ("h,t,r\n1,2,7\n2,3,9", {"1-2": 1, "2-3": 1}, "every edge weighs 1"),
    ("from,to,time,n\na,b,5 min,2\nb,c,9 min,3", {"a-b": 2, "b-c": 3}, "'time' has units"),
    ("from,to,fare\na,b,USD 7\nb,c,USD 9", {"a-b": 1, "b-c": 1}, "'fare' has units"),
    ("from,to\na,NA\nb,NA", {"a-NA": 1, "NA-b": 1}, "line 2: the node 'NA' may mark a missing"),
    ("from,to,paid\na,b,7\nb,c,9", {"a-b": 7, "b-c": 9}, "'paid' was read as the weight"),
    ("from,to,fare\na,b,$7\nb,c,$9.50", {"a-b": 1, "b-c": 1}, "'fare' has units"),
    ("2\n5 6 1\n6 7 2", {"5-6": 1, "6-7": 2}, "could hold ids"),
    ("Day,Proto,SrcAddr,DstAddr\n8,tcp,a,b\n9,tcp,b,c", {"a-b": 1, "b-c": 1}, "pair up"),
    ("dl nr=2 nc=2 format=edgelist2\ndata:\n1 2\n2 1", {"L1-R2": 1, "L2-R1": 1}, "two-mode"),
    ('"x"\t"y"\t"z"\t"w"\n"7"\t1\t0\t0\t0\n"9"\t0\t0\t0\t1', {"7-x": 1, "9-w": 1}, "two-mode"),
]

REFUSED = [
    ("version x\noid sha256:4d7a\nsize 12", "Git LFS pointer"),
    (">>sparse6<<:Fa@x^", "sparse6"),
    ("graph {\n  graph [\n    name=x\n  ];\n  1 -- 2;\n}", "Graphviz DOT"),
    ("node,label\n0,0\n1,1\n2,0", "lists nodes"),
    ("a,a,x,1\nb,b,y,2\nc,c,z,5", "every edge is a self-loop"),
    ("", "is empty"),
    ("# only a remark", "no edges"),
    ("source,target\n", "no edges"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
    (gzip.compress(RING.encode())[:-9], "damaged or cut off"),
    ("1 2 1\n\n2 3 nan", "line 3: the weight 'nan'"),
    ("1 2 heavy\n2 3 1", "line 1: the weight 'heavy'"),
    ("a b 1e999", "line 1: the weight '1e999'"),
    ('a,b,"1,234"', "thousands separator"),
    ("1 2\n3\n4 5", "line 2: expected the two ends"),
    ("from,to\na,b\nLee, Ann,c", "line 3: 3 fields"),
    ('from,to\n"a,b\nc,d', "line 2: a quotation mark"),
    ("this is not\na graph at all but prose", "fields"),
    ("1 2 2 3 3 4", "no other line"),
    ("5 4\n1 2 1\n2 3 1", "promises 4 edges, and the file has 2"),
    ("12 40\n" + RING, "promises 40 edges, and the file has 12"),
    ("3 2\n1 2 1\n2 3", "line 3: expected two nodes and a weight"),
    ("3 2\n1 2 1\n2 4 1", "line 3: the node '4'"),
    ("90000000000 1\n1 2 1", "limit of 500,000,000 on nodes"),
    ("400000000 1\n1 2 1", "on isolated nodes"),
    ("p edge 90000000000 1\ne 1 2", "on nodes"),
    ("*Vertices 90000000000", "on nodes"),
    ("p edge 4 5\ne 1 2", "promises 5 edges, and the file has 1"),
    ("9 20\n2 3 4 5 6\n1 3 4 7\n1 2 4 8 9 5", "promises 9 nodes and 20 edges"),
    ("% sym unweighted\n% 5 3 3\n1 2", "promises 5 edges"),
    ("%%MatrixMarket matrix coordinate real symmetric\n2 3 1\n1 1 1", "not square"),
    ("%%MatrixMarket matrix coordinate complex general\n2 2 1\n1 1 1 1", "complex"),
    ("%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1", "promises 3 entries"),
    ("graph [\nnode [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 3: the edge's target '2'"),
    ("graph [\nnode [ id 1 ]", "never closed"),
    ("graph [" + " a [" * 1000, "on nesting"),
    ("<graphml>" + "<a>" * 1000, "on nesting"),
    ('<!DOCTYPE g [<!ENTITY a "b">]><graphml>&a;</graphml>', "entities are not expanded"),
    (GRAPHML.format("", "<node id='a'/>")[:-5], "damaged or cut off"),
    ("EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1", "graphsync poses"),
    ("2\n1\n2\n1 1\n0 1 1 2 1\n1 1 1 1 1\n2 1 2 2 1", "graphsync solve"),
    ("20 1 2\n40 2 3\n60 3 4\n80 4 1", "unclear where the ends are.*--ends"),
    ("5.1 3.5 1.4 0.2\n4.9 3.1 1.4 0.2\n4.7 3.2 1.3 0.3", "holds fractions"),
    ("1 2 2\n2 1 1\n2 2 1\n" * 4, "only two nodes in 12 rows"),
    ("1 2 3 4\n2 5\n3 6 7 8 9", "--format adjlist"),
    (",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1", "line 4: 3 fields"),
    (",a,b,c\na,0,1,0\nb,1,0,x\nc,0,1,0", "line 3: the weight 'x'"),
    ("<gexf>" + "<a>" * 1000, "on nesting"),
    ('<!DOCTYPE g [<!ENTITY a "b">]><gexf>&a;</gexf>', "entities are not expanded"),
    ('{"links":' + "[" * 100_000, "on nesting"),
    ('{"links": [{"source": 1', "damaged or cut off"),
    ('{"links": [{"source": 1}]}', "link 1 lacks"),
    ('{"links": [{"source": 1, "target": 2, "weight": NaN}]}', "link 1: the weight 'nan'"),
    ('{"source": 1, "target": 2}\n{"source": 2, "target": 3}', "JSON Lines"),
    ('{"name": "x"}', "no list of"),
    ('{"source": [1, 2], "target": [2, 3]}', "no list of"),
    ("Id,Label\na,Ann\nb,b", "lists nodes with their labels"),
    ("a;b\nb;c;d\ne", "line 3: .*--format adjlist"),
    ("0 0 0 1 1 2 2 3 4 5 6 7\n1 2 3 2 4 5 6 7 8 9 9 9", "3 nodes in a table of 12 columns"),
    (",E1,E2,E3\n" + "".join(f"p{k},{k < 5},{k > 2},True\n" for k in range(10)), "only two nodes"),
    (",a,b,c,note\n" + "p,NA,1,0,x\nq,1,NA,0,y\nr,0,0,1,z\n" * 2, "only 3 nodes in a table of 5"),
    ("1 Ann\n2 Bob\n#\n1 2\n2 1", "Trivial Graph Format"),
    ("# a\nb 2\nc 1\n# b\nc 4\n# c\nd 1", "LGL"),
    ("a 1\nb {'weight': 2}\nb 0", "multiline adjacency list"),
    ("nodedef>name\na,A", "GDF"),
    ("*Node data\nID age", "VNA"),
    ("t # 0\nv 0 1\nv 1 1\ne 0 1 0", "gSpan"),
    ("dl n=3 format=blockmatrix\ndata:\nrows 1 to 3", "DL file .blockmatrix"),
    ("ann has cat\nbob has dog\ncy wants fish\ndi has bird", "relation in triples.*--ends"),
    (APOC + ',,,"8",,"OF",', "line 2: a relationship needs"),
    ("id:ID(Person),name:string\n1,Ann\n2,Bob", "lists nodes"),
    ("@prefix ex: <http://example.org/> .\nex:a ex:b ex:c .", "Turtle"),
    (b"\x93NUMPY\x01\0v\0{'descr'", "NumPy array"),
    (b"ARROW1\0\0\xff\xff", "Feather"),
    (b"\x80\x04\x95\x10\0\0", "pickle, which is never loaded"),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("text", "expected"), QUIET)
def test_read_without_a_word(read, text, expected):
    assert edges(read(text)) == expected


@pytest.mark.parametrize(("text", "expected", "said"), NOTICED)
@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
def test_debatable_readings_get_a_notice(read, text, expected, said):
    with pytest.warns(InputWarning, match=said):
        assert edges(read(text)) == expected


@pytest.mark.parametrize(("text", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
def test_refused_with_the_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_header_tells_of_isolated_nodes(read):
    assert read("4 1\n2 3 1").nodes == [1, 2, 3, 4]


@pytest.mark.parametrize("format", ["edgelist1", "nodelist1"])
def test_a_node_alone_in_its_row_of_a_dl_file_counts(read, format):
    graph = read(f"dl n=3 format={format}\nlabels embedded:\ndata:\na b\nc")
    assert graph.nodes == ["a", "b", "c"] and graph.edge_count == 1


@pytest.mark.parametrize("name", ["{:08}", "e{}"])
@pytest.mark.parametrize("rows", [300, 20_000])
def test_triples_whose_heads_and_tails_hardly_overlap(read, name, rows):
    rng = np.random.default_rng(0)
    pairs = [(name.format(u), name.format(v)) for u, v in rng.integers(4 * rows, size=(rows, 2))]
    text = "".join(f"{u}\t_kind{k % 11}\t{v}\n" for k, (u, v) in enumerate(pairs))
    with pytest.warns(InputWarning, match="triples, so columns 1 and 3"):
        graph = read(text)
    assert nx.utils.edges_equal(graph.to_networkx().edges, nx.Graph(pairs).edges)


def test_numbered_quadruples_whose_heads_and_tails_hardly_overlap(read):
    pairs = np.random.default_rng(0).integers(20, 5000, size=(600, 2)).tolist()
    text = "".join(f"{u} {k % 11} {v} {k // 30} 0\n" for k, (u, v) in enumerate(pairs))
    with pytest.warns(InputWarning, match="triples, so columns 1 and 3|looks like times"):
        graph = read(text)
    assert nx.utils.edges_equal(graph.to_networkx().edges, nx.Graph(pairs).edges)
    assert set(graph.adjacency.data) == {1}


@pytest.mark.parametrize(
    ("pattern", "said"),
    [
        ("{k} {u} 90{v}", "column 3 could hold nodes too"),
        ("{u} {r} 90{v}", "column 3 could hold nodes too"),
        ("kind{r} p{u} q{v}", "column 3 could hold nodes too"),
        ("{k} p{u} q{v}", "row numbers, so columns 2 and 3"),
        ("{u} 90{v} {r}", None),
        ("p{u} q{v} {k}", None),
    ],
)
@pytest.mark.filterwarnings("error", "ignore:.*two kinds of node")
def test_a_bipartite_graph_is_not_misread_in_silence(read, pattern, said):
    pairs = np.random.default_rng(0).integers(40, size=(200, 2))
    lines = [pattern.format(k=k, r=k % 4, u=u, v=v) for k, (u, v) in enumerate(pairs)]
    with pytest.warns(InputWarning, match=said) if said else nullcontext():
        read("\n".join(lines), weight=None)


def test_years_as_weights_get_a_notice(read):
    with pytest.warns(InputWarning, match="could hold ids or times"):
        read("\n".join(f"a{k} a{k + 1} {1990 + 7 * k % 30}" for k in range(30)))


def test_the_format_can_be_named(read):
    assert edges(read("9 2\n1 2\n2 3", format="csv")) == {"1-2": 1, "2-3": 1, "2-9": 1}
    with pytest.raises(InputError, match="line 2: node 1 lists 2"):
        read("3 1\n2\n3\n\n", format="metis")
    with pytest.raises(InputError, match="not a graph format"):
        read("1 2", format="xlsx")


def test_the_weight_can_be_named(read):
    text = "from,to,weight,km\na,b,2,7"
    assert edges(read(text, weight="KM")) == edges(read(text, weight=4)) == {"a-b": 7}
    with pytest.raises(InputError, match="no column 'miles'.*'km'"):
        read(text, weight="miles")


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
def test_the_ends_can_be_named(read):
    text = "who,whom,via\na,b,c\nb,c,d"
    assert edges(read(text, ends=("VIA", "who"))) == {"c-a": 1, "d-b": 1}
    assert edges(read("1 2 3\n1 4 5", ends=(2, 3))) == {"2-3": 1, "4-5": 1}
    for ends, cause in [("ab", "not two columns"), ((1, 1), "both ends"), ((1, 9), "no column 9")]:
        with pytest.raises(InputError, match=cause):
            read(text, ends=ends)
    with pytest.raises(InputError, match="no columns to choose"):
        read("p edge 2 1\ne 1 2", ends=(1, 2))


@pytest.mark.parametrize("rows", [400, 30_000])
@pytest.mark.parametrize(
    "pattern", ["{t} {u} {v} MED ADM", "{k} {u} {v} 0.5", "{u} {r} {v}", "{r} {u} {v}"]
)
def test_the_ends_are_the_columns_that_share_their_values(read, pattern, rows):
    rng = np.random.default_rng(0)
    pairs = [(u, v) for u, v in rng.integers(75, size=(rows, 2)).tolist() if u != v]
    lines = [
        pattern.format(t=20 * (k // 3), k=k, r=k % 4, u=u, v=v) for k, (u, v) in enumerate(pairs)
    ]
    with pytest.warns(InputWarning, match="were read as the ends.*--ends"):
        graph = read("\n".join(lines), weight=None)
    assert nx.utils.edges_equal(graph.to_networkx().edges, nx.Graph(pairs).edges)


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("", "1 {u} {v} {w}"),
        ("", "{w} {u} {v}"),
        ("", "{u} {w} {v}"),
        ("season,home,away", "199{w},{u},{v}"),
        ("V1,V2,V3", "{w},{u},{v}"),
        ("id1,name1,id2,name2", "{u},N{u},{v},N{v}"),
        ("caller,callee,x,y", "{u},{v},0.{k},1.{w}"),
        ("ego,alter,sex1,sex2", "{u},{v},f,m"),
        ("home,away,score1,score2", "{u},{v},{w},2"),
        ("person,partner,from,to", "{u},{v},2020-01-0{w},2021-01-0{w}"),
        ("node1,node2,source,target", "{u},{v},survey,all"),
        ("id,step,u,v", "{k},{w},{u},{v}"),
    ],
)
def test_the_karate_club_among_other_columns(read, header, pattern):
    G = nx.karate_club_graph()
    edges = enumerate(G.edges(data="weight"))
    lines = [pattern.format(k=k, u=u, v=v, w=w) for k, (u, v, w) in edges]
    graph = read("\n".join([header, *lines]), weight=None)
    assert nx.utils.edges_equal(graph.to_networkx().edges, G.edges)


def test_weights_that_pass_for_nodes_stay_weights(read):
    rng = np.random.default_rng(0)
    rows = [(u, v, rng.integers(1, 6)) for u in range(1, 6) for v in range(101, 121)]
    with pytest.warns(InputWarning, match="but columns 1 and 2 were read"):
        graph = read("\n".join(f"{u} {v} {w}" for u, v, w in rows))
    assert edges(graph) == {f"{u}-{v}": w for u, v, w in rows}


@pytest.mark.parametrize(
    ("text", "arcs"),
    [
        ("1 2 3\n2 1 3\n2 3 1\n2 3 1", [[0, 3, 0], [3, 0, 2], [0, 0, 0]]),
        ("*Vertices 3\n*Arcs\n2 1\n*Edges\n2 3", [[0, 0, 0], [1, 0, 1], [0, 1, 0]]),
        (",a,b,c\na,0,2,0\nb,0,0,0\nc,1,0,0", [[0, 2, 0], [0, 0, 0], [1, 0, 0]]),
        (
            '<gexf><graph><edge source="a" target="b" type="directed"/></graph></gexf>',
            [[0, 1], [0, 0]],
        ),
        ("% sym unweighted\n1 2", None),
    ],
)
@pytest.mark.filterwarnings("error")
def test_directions_are_kept_on_request(read, text, arcs):
    found = read(text, directed=True).arcs
    assert (None if found is None else found.toarray().tolist()) == arcs


@pytest.mark.parametrize("line", [b"\n", b" \r\n", b",,\n", b"#\n"])
def test_endless_blank_lines_are_refused(read, line):
    with pytest.raises(InputError, match="GRAPHSYNC_MAX_BLANK_BYTES"):
        read(gzip.compress(b"1 2\n") + gzip.compress(line * 1_000_000) * 500)


@pytest.mark.parametrize("kind", ["NODES", "EDGES"])
@pytest.mark.parametrize("file", ["gephi.gexf", "node_link.json"])
def test_limits_hold_without_a_header(monkeypatch, kind, file):
    monkeypatch.setenv(f"GRAPHSYNC_MAX_{kind}", "5")
    with pytest.raises(InputError, match=f"GRAPHSYNC_MAX_{kind}"):
        read_graph(CASES / file)


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: f"{case['file']} {case['arguments']}")
def test_the_command_on_awkward_files(case, capsys):
    if case["file"].endswith(".parquet"):
        pytest.importorskip("pyarrow")
    command, *flags = case["arguments"].split()
    status = main([command, str(CASES / case["file"]), *flags, "--json", "--threads", "1"])
    out, err = capsys.readouterr()
    numbers = {key: float(case[key]) for key in ("nodes", "edges", "value") if case[key]}
    if not (numbers or case["must_say"]):
        assert status == 2 and case["may_refuse_with"] in err.replace(case["file"], "")
        return
    assert status == 0, err
    report = json.loads(out)
    assert {key: report[key] for key in numbers} == pytest.approx(numbers, abs=2e-6)
    assert case["must_say"] in " ".join(report["notes"]).replace(case["file"], "")


@pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
@pytest.mark.parametrize(
    ("flags", "options"), [("--ends 3,2", {"ends": (3, 2)}), ("--two-mode", {"two_mode": True})]
)
def test_a_proof_is_checked_as_its_file_was_read(tmp_path, flags, options):
    path, proof = str(tmp_path / "graph"), str(tmp_path / "proof.npz")
    Path(path).write_text("1 2 3\n2 3 1\n3 1 2\n3 4 5\n4 1 5")
    assert main(["maxcut", path, *flags.split(), "-o", proof, "--threads", "1"]) == 0
    assert main(["check", path, proof]) == 0
    assert check_proof(read_graph(path, **options), proof)
    assert not check_proof(read_graph(path), proof)


def test_no_control_character_in_a_name_reaches_the_terminal(tmp_path, capsys):
    path = tmp_path / "red\x1b[31m.csv"
    for text, status in [("title\x1b[2J\na,b\nb,c", 0), ("a b \x1b[2J\nb c 1", 2)]:
        path.write_text(text)
        assert main(["maxcut", str(path), "--threads", "1"]) == status
        printed = "".join(capsys.readouterr())
        assert "\x1b" not in printed and r"red\x1b[31m.csv" in printed


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(RING.encode()))))
    assert read_graph("-").edge_count == 12


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_graph(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_graph(tmp_path)


@pytest.mark.parametrize("kind", ["UNPACKED_BYTES", "LINE_BYTES"])
def test_limits_name_their_variable(read, monkeypatch, kind):
    monkeypatch.setenv(f"GRAPHSYNC_MAX_{kind}", "100")
    with pytest.raises(InputError, match=f"limit of 100 .*GRAPHSYNC_MAX_{kind}"):
        read(gzip.compress(b"1 2\n1 " + b"2" * 200 + b"\n"))


def test_public_files_have_their_counts(data):
    with open(data / "graphs/reference.csv") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        for row in csv.DictReader(file):
            graph = read_graph(data / "graphs" / row["file"])
            expected = int(row["nodes"]), int(row["edges_without_loops"])
            assert (len(graph.nodes), graph.edge_count) == expected, row["file"]


@pytest.mark.filterwarnings("error")
def test_gset_files_agree_with_the_referee(data):
    with open(data / "maxcut/reference.csv") as file:
        for row in csv.DictReader(file):
            path = data / "maxcut" / row["file"]
            assert (read_graph(path).adjacency != judges.read_gset(path)).nnz == 0, row["file"]
