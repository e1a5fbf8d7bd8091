"""Files of QUBO and Ising models: each convention, and what is refused."""

import csv
import itertools
import json

import networkx as nx
import numpy as np
import pytest

import graphsync as gs
from graphsync.cli.main import main

BIQMAC = "4 8\n1 1 -3\n1 2 2\n1 4 -1\n2 2 -2\n2 3 -1\n3 3 -4\n3 4 2\n4 4 1\n"
QBSOLV = "c\nc a toy\np qubo 0 4 4 4\n0 0 -3\n1 1 -2\n2 2 -4\n3 3 1\n0 1 2\n1 2 -1\n2 3 2\n0 3 -1\n"
# Both state the energy 3a + 2b + 4c − 6ab + bc − 2ac, whose least value is −1 and largest is 7.
QPLIB = """! a comment
toy
QBB
maximize
3 # number of variables
3 # number of quadratic terms in objective
2 1 -12.0
3 2 2.0
3 1 -4.0
2.0 # default value for linear coefficients in objective
2
1 3.0
3 4.0
0.0 # objective constant
1.79769313486232E+308
0.0
0
0.0
0
0
0
"""
OPB = "* #variable= 3 #constraint= 0\nmin: +3 x1 +2 x2 +4 x3 -6 x2 x1 +1 x3 x2 -2 x3 x1 ;\n"
LP = "\\ a comment\nMaximize\n obj: y1 + [ 2 y2*y1 ]/2\nSubject To\nBinaries\n y1 y2\nEnd\n"


def read(text, tmp_path, **keywords):
    (path := tmp_path / "model").write_text(text)
    return gs.read_qubo(path, **keywords)


def energy(model, values):
    x = np.array([values[variable] for variable in model.variables])
    return model.offset + model.coefficients @ (x[model.i] * x[model.j])


@pytest.mark.parametrize(
    ("text", "flags", "value", "convention"),
    [
        (BIQMAC, [], -8, "counts twice"),
        (BIQMAC, ["--format", "terms"], -8, "counts once"),
        (BIQMAC, ["--maximize"], 1, "maximised"),
        (QBSOLV, [], -8, "qbsolv"),
        ("2 3\n1 1 1\n1 2 -2\n2 1 -2\n", [], -3, "counts twice"),
        ("2 2\n1 1 1\n1 2 -2\n", [], -3, "counts twice"),
        ("i;j;c\n1;1;1\n1;2;-2,5\n", [], -1.5, "counts once"),
        ("1,-2\n-2,0\n", [], -3, "matrix"),
        ("1 1 2\n2 2 2\n3 3 -0.5\n1 2 1\n2 3 1\n", ["--ising"], -4.5, "spins"),
        ("c ObjectiveOffset 0\np 2 2\n1 1 1\n1 2 -2\n", [], -3, "counts twice"),
        (BIQMAC, ["--offset", "50"], 42, "counts twice"),
        (QPLIB, [], 7, "maximised"),
        (QPLIB.replace("maximize", "minimize").replace("0.0 # obj", "9 # obj"), [], 8, "QPLIB"),
        ("linear\nLBN\nminimize\n2\n-1\n0\n0\n1e30\n", [], -2, "QPLIB"),
        (OPB, [], -1, "OPB"),
        (OPB.replace("min", "max"), [], 7, "maximised"),
        ("min: ;\n", [], 0, "OPB"),
        ("# vartype=SPIN\n0 0 1\n0 1 1\n", [], -2, "spins"),
    ],
)
def test_the_command_reads_each_convention_and_names_it(
    text, flags, value, convention, tmp_path, capsys
):
    (path := tmp_path / "model").write_text(text)
    assert main(["qubo", str(path), "--json", "-o", str(tmp_path / "x.csv"), *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["value"] == value and convention in report["convention"]
    assert len((tmp_path / "x.csv").read_text().split()) == report["nodes"] + 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2 2\n1 1 1\n1 2 nan\n", "line 3: the coefficient 'nan'"),
        ("2 2\n1 1 1\n1 3 1\n", "line 3: the variable '3'"),
        ("p qubo 0 2 0 1\n0 2 1\n", "line 2: the variable '2'"),
        ("2 2\n1 2 1\n2 1 4\n", "line 2: .* other triangle, on line 3"),
        ("2 3\n1 2 1\n", "line 1: the header promises 3"),
        ("10\n2 1\n1 2 1\n", "10 problems"),
        ("99999999999 1\n1 2 1\n", "limit"),
        (QPLIB.replace("QBB", "QBL"), "line 3: .* has constraints.*cqm_to_bqm"),
        (QPLIB.replace("QBB", "QCB"), "line 3: .* has continuous variables"),
        (QPLIB.replace("3 2 2.0", "4 2 2.0"), "line 8: the variable '4'"),
        (QPLIB.replace("3 2 2.0", "3 2 nan"), "line 8: the coefficient|line 8: the quadratic"),
        (QPLIB.replace("3 # number of q", "2 # number of q"), "line 9: .*Check the count"),
        (QPLIB.replace("3 4.0", "1 4.0"), "line 12: .* second linear"),
        (QPLIB[: QPLIB.index("1 3.0")], "cut off"),
        (QPLIB.replace("3 # number of v", "99999999999 # v"), "limit"),
        (OPB + "+1 x1 +1 x2 >= 1 ;\n", "line 3: .* has constraints.*cqm_to_bqm"),
        (OPB.replace("#constraint= 0", "#constraint= 2"), "cut off"),
        (OPB.replace(" ;", ""), "cut off"),
        (OPB.replace("x3 x1", "x3 x1 x2"), "line 2: .*make_quadratic"),
        (OPB.replace("+4", "+4 ^"), "line 2: .* not a term"),
        (LP, "LP file.*dimod.lp.load"),
        ("NAME toy\nROWS\n N obj\n", "MPS file"),
        ("some words\n", "no terms"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(text, words, tmp_path):
    (path := tmp_path / "model").write_text(text)
    with pytest.raises(gs.InputError, match=words):
        gs.read_qubo(path)


def test_an_offset_in_a_comment_is_not_dropped_in_silence(tmp_path):
    (path := tmp_path / "model").write_text("c scale : 1.0\nc offset : 0.5\n" + QBSOLV)
    with pytest.warns(UserWarning, match="offset : 0.5") as notices:
        gs.read_qubo(path)
    assert len(notices) == 1


def test_a_cut_names_the_command_for_weights_on_its_diagonal(tmp_path, capsys, recwarn):
    assert gs.max_cut(nx.Graph([(0, 0), (0, 1)])).value == 1 and not recwarn
    (path := tmp_path / "model").write_text(BIQMAC)
    assert main(["maxcut", str(path)]) == 0
    assert "graphsync qubo" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*convention")
def test_published_minima_are_found(data):
    with open(data / "qubo" / "reference.csv") as file:
        for row in csv.DictReader(file):
            model = gs.read_qubo(data / "qubo" / row["file"], ising=row["kind"] == "ising")
            result = gs.solve_qubo(model, threads=1, exact=len(model.variables) <= 100)
            assert result.value == pytest.approx(float(row["minimum"]), abs=1e-4)
            assert result.optimal or len(model.variables) > 100


def test_qoblibs_offset_gets_a_notice_with_the_flag(tmp_path):
    with pytest.warns(UserWarning, match="--offset=50"):
        assert read("# ObjectiveOffset 50\n" + BIQMAC, tmp_path, format="biqmac").offset == 0


def test_negated_literals_are_multiplied_out(tmp_path):
    model = read("min: 2 ~x1 ~x10 -3 x2 ~x1\n* a comment\n+5 x2 ~x2 -x10 + 0.5;", tmp_path)
    assert model.variables == ["x1", "x2", "x10"]
    for a, b, c in itertools.product((0, 1), repeat=3):
        expected = 2 * (1 - a) * (1 - c) - 3 * b * (1 - a) - c + 0.5
        assert energy(model, {"x1": a, "x2": b, "x10": c}) == expected


def test_variables_keep_the_names_in_the_file(tmp_path):
    assert read(QPLIB[:-4] + "1\n2 b\n0\n", tmp_path).variables == [1, "b", 3]
    assert read(OPB.replace("= 3", "= 4"), tmp_path).variables == ["x1", "x2", "x3", "x4"]


@pytest.mark.parametrize(("text", "number"), [(QPLIB, "-12.0"), (OPB, "-6"), (QBSOLV, "-3")])
def test_a_whole_number_that_is_rounded_gets_a_notice(text, number, tmp_path):
    read(text.replace(number, str(2**53 + 2)), tmp_path)
    with pytest.warns(UserWarning, match="9007199254740993 is above"):
        read(text.replace(number, str(2**53 + 1)), tmp_path)


@pytest.mark.parametrize("text", [QPLIB, OPB])
def test_a_model_is_not_taken_for_a_graph(text, tmp_path):
    (path := tmp_path / "model").write_text(text)
    with pytest.raises(gs.InputError, match="graphsync qubo"):
        gs.read_graph(path)


@pytest.mark.parametrize(
    ("file", "best"), [("QPLIB_5755.qplib", 24838942), ("QPLIB_3852.opb", -234)]
)
def test_published_optima_of_qplib_are_found(file, best, data):
    assert gs.solve_qubo(gs.read_qubo(data / "qplib" / file), threads=1).value == best


@pytest.mark.parametrize(
    ("text", "flags", "answer", "value", "optimal"),
    [
        (QPLIB, [], "1\n1\n1\n", 2, False),
        (QPLIB, ["--offset", "1"], "node,label\n3,1\n2,1\n1,0\n", 8, True),
        (OPB, [], "x1,1\nx2,1\nx3,0\n", -1, True),
        (BIQMAC, ["--qubo"], "0\n0\n0\n0\n", 0, False),
        ("1 1 2\n1 2 1\n", ["--ising"], "1,-1\n2,+1\n", -3, True),
    ],
)
def test_the_command_verifies_an_assignment(text, flags, answer, value, optimal, tmp_path, capsys):
    (model := tmp_path / "model").write_text(text)
    (path := tmp_path / "answer").write_text(answer)
    assert main(["verify", str(model), str(path), "--json", *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["value"], report["optimal"]) == (value, optimal)


@pytest.mark.parametrize("text", [QPLIB, OPB])
def test_a_saved_result_with_an_offset_is_verified_and_checked(text, tmp_path):
    (model := tmp_path / "model").write_text(text)
    saved = str(tmp_path / "saved.npz")
    assert main(["qubo", str(model), "--offset", "2.5", "-o", saved]) == 0
    assert (
        main(["verify", str(model), saved]) == main(["check", "--strict", str(model), saved]) == 0
    )
