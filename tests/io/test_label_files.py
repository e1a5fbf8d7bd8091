"""Label files, and the rule that an output is whole or absent."""

import csv
import errno

import numpy as np
import pytest

from graphsync import InputError
from graphsync.io.labels import read_labels, read_some_labels, write_labels
from graphsync.tables.writing import check_writable, whole_file

NAMES = ["=1+1", "'=1+1", "@a", "-5", "+", "a,b", 'a"b', "a", "a ", "#a", "007", "7", "node", "é;"]
NAMES += ["a\r=1+1", "b\n@c", "\x1b[2J", "x;=1", " +1", "a|b"]


@pytest.mark.parametrize("nodes", [NAMES, [-5, 0, 2**63], [(0, 1), (1, 0)]])
def test_round_trip(tmp_path, nodes):
    labels = np.arange(len(nodes)) % 12
    write_labels(tmp_path / "out.csv", nodes, labels)
    assert np.array_equal(read_labels(tmp_path / "out.csv", nodes), labels)


@pytest.mark.parametrize("delimiter", ",;")
def test_no_name_becomes_a_formula(tmp_path, delimiter):
    write_labels(tmp_path / "out.csv", NAMES, np.zeros(len(NAMES), int))
    lines = (tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()
    assert len(lines) == len(NAMES) + 1 and all(map(str.isprintable, lines))
    for row in csv.reader(lines, delimiter=delimiter):
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in row)


def test_an_unknown_separator_does_not_make_every_line_a_label(tmp_path):
    (tmp_path / "in").write_text("1:0\n2:0\n3:1\n")
    with pytest.raises(InputError, match="no separator"):
        read_labels(tmp_path / "in", [1, 2, 3])


@pytest.mark.parametrize(
    "text",
    ["3 b\n1 a\n2 b\n", "Sides\nid;side\n1;-1\n2;+1\n3;+1\n", "0\n1\n1\n", "1|a\n3|b\n2|b\n"],
)
def test_other_programs_answers(tmp_path, text):
    (tmp_path / "in").write_text(text)
    a, b, c = read_labels(tmp_path / "in", [1, 2, 3])
    assert a != b == c


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("1,0\n2,1", "labels 2 of the graph's 3 nodes"),
        ("1,0\n2,1\n4,1", "line 4: the graph has no node '4'"),
        ("1,0\n2,1\n3,1\n1,1", "line 5: the node '1' has a second label"),
        ("1,0\n2,\n3,1", "line 3: the node '2' has no label"),
    ],
)
def test_answers_that_do_not_fit(tmp_path, rows, cause):
    (tmp_path / "in").write_text("node,label\n" + rows)
    with pytest.raises(InputError, match=cause):
        read_labels(tmp_path / "in", [1, 2, 3])


def test_labels_for_some_nodes(tmp_path):
    (tmp_path / "in").write_text("who;team\n3;red\n1;blue\n")
    assert read_some_labels(tmp_path / "in", [1, 2, 3]) == {3: "red", 1: "blue"}
    with pytest.raises(InputError, match="line 3: the graph has no node '1'"):
        read_some_labels(tmp_path / "in", [2, 3])


def test_a_full_disk_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("earlier")
    with pytest.raises(InputError, match="No space left"), whole_file(path) as file:
        file.write("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_paths_are_checked_without_a_trace(tmp_path):
    check_writable(tmp_path / "out.csv")
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="folder does not exist"):
        check_writable(tmp_path / "absent/out.csv")
    with pytest.raises(InputError, match="is a folder"):
        check_writable(tmp_path)


def test_names_that_reading_normalises_and_a_node_called_node(tmp_path):
    nodes = ["Zoe\u0308", "\ufeffid", "node"]
    write_labels(tmp_path / "labels.csv", nodes, np.array([0, 1, 0]))
    assert read_labels(tmp_path / "labels.csv", nodes).tolist() == [0, 1, 0]
    (tmp_path / "levels.csv").write_text("node,level0,level1\nnode,1,0\nb,0,1\n")
    assert read_labels(tmp_path / "levels.csv", ["node", "b"]).tolist() == [1, 0]
