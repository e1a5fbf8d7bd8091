"""Pose files: every record, every spelling, every fault."""

import gzip
import re
import warnings
from pathlib import Path

import judges
import numpy as np
import pytest
from pose_scenes import same_graph, scene
from scipy.spatial.transform import Rotation

import graphsync as gs
from graphsync.errors import InputWarning

pytestmark = pytest.mark.filterwarnings("error")

EVERYTHING = "landmarks priors positions fixed offsets"
PLANAR = """\
VERTEX_SE2 0 0 0 0
VERTEX_SE2 1 1.5 0 0.25
EDGE_SE2 0 1 1.5 0.125 0.25 4 1 0 9 0 25
EDGE_SE2 1 2 2.5 -0.5 -0.75 4 0 0 4 0 16
EDGE_SE2 2 0 -3.5 1.5 0.5 1 0 0 1 0 1
"""
UNIT = "1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1"


@pytest.fixture
def read(tmp_path):
    def read(*texts, **options):
        paths = [tmp_path / f"{'abc'[k]}.g2o" for k in range(len(texts))]
        for path, text in zip(paths, texts):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return gs.read_pose_graph(*paths, **options)

    return read


@pytest.mark.parametrize("d", [2, 3])
def test_files_arrays_and_networkx_hold_the_same_graph(read, d):
    made = scene(d, 0, kinds=EVERYTHING + " levers" * (d == 3))
    graph = read(made.g2o())
    assert (graph.pose_count, len(graph.nodes), len(graph.edges)) == (6, 8, 19)
    same_graph(graph, made.arrays())
    same_graph(graph, gs.PoseGraph.from_networkx(made.networkx()))
    same_graph(graph, gs.PoseGraph.from_networkx(graph.to_networkx()))


@pytest.mark.parametrize(
    ("weights", "planar", "spatial"), [("se-sync", 8, 4), ("gtsam", 4, 4), ("g2o", 4, 1)]
)
def test_weight_conventions(read, weights, planar, spatial):
    flat = read("EDGE_SE2 0 1 1 0 0 2 0 0 6 0 8\n", weights=weights).edges
    information = "2 0 0 0 0 0 3 0 0 0 0 6 0 0 0 8 0 0 8 0 8"
    solid = read(f"EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 2 {information}\n", weights=weights).edges
    assert (*flat.rotation_weight, *flat.translation_weight) == pytest.approx((planar, 3))
    assert (*solid.rotation_weight, *solid.translation_weight) == pytest.approx((spatial, 3))


SPELLINGS = {
    "tabs": lambda text: text.replace(" ", "\t"),
    "commas": lambda text: text.replace(" ", ","),
    "commas and spaces": lambda text: text.replace(" ", ", "),
    "decimal commas": lambda text: text.replace(".", ","),
    "semicolons": lambda text: text.replace(".", ",").replace(" ", ";").replace("\n", ";;\n"),
    "quotes": lambda text: re.sub(r"\S+", r'"\g<0>"', text.replace(".", ",")).replace(" ", ","),
    "lower case": str.lower,
    "padding": lambda text: "\n  " + text.replace(" ", "   ").replace("\n", " \r\n\r\n "),
    "comments": lambda text: "# a run\n" + text.replace("\n", " # so, so\n"),
    "float ids": lambda text: text.replace("SE2 1 ", "SE2 1.000e+00 "),
    "reversed": lambda text: "\n".join(text.splitlines()[::-1]),
    "whole matrices": lambda text: re.sub(
        r"(?m)^(EDGE.*) (\S+) (\S+) (\S+) (\S+) (\S+) (\S+)$",
        r"\1 \2 \3 \4 \3 \5 \6 \4 \6 \7",
        text,
    ),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_read_as_the_clean_file(read, spelling):
    same_graph(read(SPELLINGS[spelling](PLANAR)), read(PLANAR), 0)


@pytest.mark.parametrize(
    "name", ["hdl_floor_imu.g2o", "bearing_range.graph", "isam_odometry_landmark.txt"]
)
def test_the_records_of_other_tools_take_the_same_spellings(read, name):
    text = re.sub("#.*\n", "", (Path(__file__).parent / "cases" / name).read_text())
    warnings.simplefilter("ignore", InputWarning)
    spelled = [spell(text) for how, spell in SPELLINGS.items() if how != "whole matrices"]
    for each in [*spelled, re.sub(r"(?m)^(\S+ \d+) ", r"\1.0 ", text)]:
        same_graph(read(each), read(text), 0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_json_takes_the_same_encodings(read, encoding):
    text = (Path(__file__).parent / "cases" / "open3d_three_scans.json").read_text()
    same_graph(read(gzip.compress(text.replace("\n", "\r\n").encode(encoding))), read(text), 0)


@pytest.mark.parametrize(("step", "weight"), [("1.5", "10,000"), ("1,5", "10.000")])
def test_separators_of_thousands_are_not_taken_for_decimal_marks(read, step, weight):
    with pytest.raises(gs.InputError, match=f"line 2: '{weight}' may have a separator"):
        read(f"# 1,5 or 1.5\nEDGE_SE2 0 1 {step} 0 0 {weight} 0 0 1 0 1\n")
    alone = read(f"EDGE_SE2 0 1 {weight} 0 0 1 0 0 1 0 1 # 1,5 or 1.5\n")
    assert alone.edges.measurement[0, 0, 2] == 10


@pytest.mark.parametrize("base", [-5, 7 * 10**18, 2**63 + 9, 10**30])
def test_ids_keep_every_digit(read, base):
    graph = read(
        f"EDGE_SE2 {base + 1} {base} 1 0 0 1 0 0 1 0 1\nEDGE_SE2 {base} 3 1 0 0 1 0 0 1 0 1"
    )
    assert graph.nodes == tuple(sorted([3, base, base + 1]))
    assert graph.ends(np.arange(2)) == ((base + 1, base), (base, 3))


def test_toro_and_isam_orders_are_distinguished(read):
    g2o = read("EDGE_SE2 0 1 1 2 0.5 4 1 0 9 0 25\n")
    same_graph(read("EDGE2 0 1 1 2 0.5 4 1 9 25 0 0\n"), g2o, 0)
    with pytest.warns(InputWarning, match="read as information.*--uncertainty"):
        same_graph(read("EDGE2 0 1 1 2 0.5 4 1 0 9 0 25\n"), g2o, 0)
    with pytest.warns(InputWarning, match="line 1.*both TORO's order and iSAM's"):
        read("EDGE2 0 1 1 2 0.5 9 1 2 8 1 3\n")


def test_toro_angles_and_equivalences(read):
    graph = read(f"EDGE3 0 1 1 2 3 0.1 0.2 0.3 {UNIT}\nEQUIV 5 1\n")
    expected = Rotation.from_euler("ZYX", [0.3, 0.2, 0.1]).as_matrix()
    np.testing.assert_allclose(graph.edges.measurement[0, :3, :3], expected, atol=1e-15)
    assert (graph.nodes, graph.same) == ((0, 1, 5), ((2, 1),))


def test_one_dsfm_gives_rotations_only(read):
    R = Rotation.from_rotvec([0.1, 0.2, 0.3]).as_matrix()
    text = f"7 3 {' '.join(f'{x:.6f}' for x in R.ravel())} 0 0.6 0.8\n"
    with pytest.warns(InputWarning, match="only the rotations"):
        graph = read(text)
    np.testing.assert_allclose(graph.edges.measurement[0, :3], np.c_[R, [0, 0, 0]], atol=1e-6)
    assert (graph.ends(np.arange(1)), *graph.edges.translation_weight) == (((7, 3),), 0)


def test_several_files_are_one_graph(read):
    lines = PLANAR.splitlines(keepends=True)
    same_graph(read("".join(lines[:2]), lines[2], "".join(lines[3:])), read(PLANAR), 0)


@pytest.mark.parametrize(
    ("text", "told", "edges"),
    [
        (PLANAR + "ROBOTLASER1 0 1\nROBOTLASER1 2\n", r"ROBOTLASER1 \(line 6 and 1 more\)", 3),
        ("My second run\n" + PLANAR, r"My \(line 1\)", 3),
        (PLANAR + "VERTEX_PLANE 9 0 0 1 0\nFIX 9\n", r"VERTEX_PLANE \(line 6\)", 3),
        ("EDGE_SE2 0 1 1 0 0\n", "line 1.*no information", 1),
        ("EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1 odometry\n", "line 1: ignored the last 1", 1),
        ("EDGE_SE2 0 1 1 0 0 1 0 0 0 0 1\n" * 2, "2 blocks of information are singular.*refine", 2),
        (f"VERTEX_SE3:QUAT 0 0 0 0 0 0 0 0\nEDGE3 0 1 1 0 0 0 0 0 {UNIT}", "line 1.*zero quat", 1),
        (
            PLANAR + "VERTEX_SWITCH 1 1\nEDGE_SWITCH_PRIOR 1 1 1\n"
            "EDGE_SE2_SWITCHABLE 0 2 1 1 0 0 1 0 0 1 0 1\n",
            "line 8: switchable.*robust",
            4,
        ),
    ],
)
def test_debatable_readings_get_one_notice(read, text, told, edges):
    with pytest.warns(InputWarning, match=told) as caught:
        assert len(read(text).edges) == edges
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("EDGE_SE2 2 3 1.0 0.0", "has 4 numbers and needs 11.*Complete"),
        ("EDGE_SE2 2 3 1 0 0", "has 5 numbers and needs 11"),
        ("EDGE_SE2 2 3 1 0 0 1 0 0 1 0 1 EDGE_SE2 3 4", "has 14 numbers"),
        ("EDGE_SE2 2 3 nan 0 0 1 0 0 1 0 1", "NaN.*Correct"),
        ("EDGE_SE2 2 3 1 0 0 1 0 0 inf 0 1", "infinite.*Correct"),
        ("EDGE_SE2 2 3 1e200 0 0 1 0 0 1 0 1", "above 1e\\+30"),
        ("EDGE_SE2 2 3 1 x 0 1 0 0 1 0 1", "'x' is not a number"),
        ("EDGE_SE2 2 3.5 1 0 0 1 0 0 1 0 1", "'3.5' stands where an id should"),
        ("EDGE_SE2 2 6.98958662e+18 1 0 0 1 0 0 1 0 1", "all their digits"),
        ("EDGE_SE2 2 3 1 0 0 1 0 0 1 0 -1", "rotation block.*negative.*inverse of the covariance"),
        ("EDGE_SE2 2 3 1 0 0 1 2 0 1 0 1", "translation block.*negative"),
        (f"EDGE_SE3:QUAT 2 3 0 0 0 0 0 0 1 {UNIT}", "is 3D, but VERTEX_SE2.*line 1.*separate"),
        ("EDGE_PRIOR_SE2 9 0 0 0 1 0 0 1 0 1", "id 9, which no vertex or edge has.*Correct"),
        ("FIX 0 9", "id 9, which no vertex or edge has"),
        ("FIX 2", "no usable one.*Add the vertex"),
        ("FIX", "names no vertex"),
        (
            "EDGE_PRIOR_SE2 7 0 0 0 1 0 0 1 0 1\nVERTEX_XY 7 1 1",
            "id 7 is used for both a pose and a",
        ),
        ("VERTEX_SE2 1 1.5 0 0.26", "VERTEX_SE2 1 is declared twice.*own ids"),
        ("VERTEX2 1 1.6 0 0.25", "VERTEX2 1 is declared twice"),
        ("BR 0 7 0.1 5 0 0.1", "standard deviations must be positive"),
        ("EDGE_SE2_POINTXY_OFFSET 0 9 4 1 1 1 0 1", "offset 4.*'PARAMS_SE2OFFSET 4 0 0 0'"),
        ("1 0 0 1 0 1", "starts with a number.*one line"),
    ],
)
def test_a_bad_line_is_named_with_its_cause_and_remedy(read, line, cause):
    with pytest.raises(gs.InputError, match=rf"a\.g2o, line 6: .*{cause}"):
        read(PLANAR + line + "\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 0 {UNIT}", "line 1: the quaternion is zero.*0 0 0 1"),
        ("VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0", "2 vertices and no edges.*Export"),
        ("VERTEX_SE2 0 0 0 0\nEDGE_MINE 0 1", r"Not known: EDGE_MINE \(line 2\)"),
        (
            f"EDGE3 0 1 1 0 0 0 0 0 {UNIT}\nEDGE_SE3_PRIOR 0 7 0 0 0 0 0 0 1 {UNIT}",
            "line 2.*offset 7.*PARAMS_SE3OFFSET",
        ),
        ("0 1 1 0 0 0 1 0 0 0 -1 0 0 1", "line 1.*reflection"),
    ],
)
def test_a_bad_file_is_refused(read, text, cause):
    with pytest.raises(gs.InputError, match=cause):
        read(text)


def test_an_unknown_convention_is_refused(read):
    with pytest.raises(gs.InputError, match="se-sync, gtsam, g2o"):
        read(PLANAR, weights="ceres")


def damaged(rng, text):
    junk = ["nan", "-1", "0", "1e999", "1e-320", "9" * 30, "", "\n", ",", ";", '"', "#", "FIX", "é"]
    junk += ["EQUIV", "EDGE2", "VERTEX_XY", "1e99999999999", "\t", "\x0c", "\x1c", "100", "1e59"]
    junk += ["BR", "LANDMARK", "EDGE_SE3_PLANE", "2", "2.0", "null,", "[", "{},", "NaN,", "1e200,"]
    pieces = re.split(r"( |\n)", text)
    for _ in range(rng.integers(1, 4)):
        pieces[rng.integers(len(pieces))] = junk[rng.integers(len(junk))]
    text = "".join(pieces)
    return text[: rng.integers(1, len(text))] if rng.random() < 0.2 else text


def test_damaged_files_give_a_sound_graph_or_a_message(read):
    rng, outcomes = np.random.default_rng(0), set()
    samples = [scene(d, 0, 4, EVERYTHING).g2o() for d in (2, 3)]
    samples += [
        PLANAR,
        "EDGE2 0 1 1 2 0.5 4 1 9 25 0 0\nEQUIV 1 2\n",
        "0 1 1 0 0 0 1 0 0 0 1 0 0 1\n" * 3,
    ]
    cases = sorted((Path(__file__).parent / "cases").iterdir())
    samples += [path.read_text() for path in cases if path.stat().st_size < 9999]
    warnings.simplefilter("ignore", InputWarning)
    for k in range(1500):
        meaning = [None, None, "sqrt", "covariance"][rng.integers(4)]
        try:
            edges = read(damaged(rng, samples[k % len(samples)]), uncertainty=meaning).edges
        except gs.InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            weights = np.r_[edges.rotation_weight, edges.translation_weight]
            assert np.isfinite(edges.measurement).all() and (weights >= 0).all()
            assert np.isfinite(weights).all()
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("name", ["CSAIL.g2o", "parking-garage.g2o", "kimera_robot_a.g2o"])
def test_reference_files_read_as_the_referee_reads_them(data, name):
    path = data / "poses" / name
    same_graph(gs.read_pose_graph(path), gs.PoseGraph.from_arrays(*judges.read_g2o(path)), 1e-8)


def test_the_toro_copy_of_a_file_has_its_measurements(data):
    g2o, toro = (
        gs.read_pose_graph(data / "poses" / n) for n in ("CSAIL.g2o", "CSAIL_P_toro.graph")
    )
    np.testing.assert_allclose(toro.edges.measurement, g2o.edges.measurement, atol=1e-5)
    np.testing.assert_allclose(toro.edges.rotation_weight, g2o.edges.rotation_weight, rtol=1e-5)
