"""SciPy's .npz and Parquet: all their variants are read, and no file escapes the limits."""

import gzip
import io
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from graphsync import InputError, read_graph, read_qubo

pytestmark = pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")

CASES = Path(__file__).parent / "cases"
HALF = sparse.random_array((12, 12), density=0.2, random_state=0)
A = sparse.csr_array(HALF + HALF.T)
ARRAYS = {"format": b"csr", "shape": A.shape, "data": A.data}
ARRAYS |= {"indices": A.indices, "indptr": A.indptr}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "dia"])
def test_every_format_of_save_npz(tmp_path, format, compressed):
    matrix = A.tobsr((3, 2)) if format == "bsr" else A.asformat(format)
    sparse.save_npz(tmp_path / "A.npz", matrix, compressed)
    graph = read_graph(tmp_path / "A.npz")
    assert graph.nodes == list(range(12)) and graph.adjacency.nnz == A.nnz
    assert np.array_equal(graph.adjacency.toarray(), A.toarray())


def test_directions_and_two_modes(tmp_path):
    sparse.save_npz(tmp_path / "A.npz", HALF)
    assert (read_graph(tmp_path / "A.npz", directed=True).arcs != HALF).nnz == 0
    sparse.save_npz(tmp_path / "A.npz", A[:5])
    assert (read_graph(tmp_path / "A.npz").adjacency[:5, 5:] != A[:5]).nnz == 0


class Marker:
    """Unpickling this would create a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("key", ARRAYS)
def test_nothing_is_unpickled(tmp_path, key):
    marker = np.array([Marker(tmp_path / "unpickled")], object)
    np.savez(tmp_path / "A.npz", **ARRAYS | {key: marker})
    (tmp_path / "A.pickle").write_bytes(pickle.dumps(marker))
    for file in ("A.npz", "A.pickle"):
        with pytest.raises(InputError):
            read_graph(tmp_path / file)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": A.indices + 100}, "not a sound sparse matrix"),
        ({"indices": A.indices - 100}, "not a sound sparse matrix"),
        ({"indptr": A.indptr[::-1]}, "not a sound sparse matrix"),
        ({"shape": (10**11, 10**11)}, "GRAPHSYNC_MAX_NODES"),
        ({"shape": (10**8, 10**8)}, "GRAPHSYNC_MAX_ISOLATED_NODES"),
        ({"data": A.data * np.nan}, "not a finite real number"),
        ({"data": A.data * 1j}, "not a finite real number"),
    ],
)
def test_faulty_matrices(tmp_path, change, cause):
    np.savez(tmp_path / "A.npz", **ARRAYS | change)
    with pytest.raises(InputError, match=cause):
        read_graph(tmp_path / "A.npz")


def test_other_archives_are_refused_by_their_content(tmp_path):
    np.savez(tmp_path / "A.npz", features=np.eye(2))
    with pytest.raises(InputError, match="archive of features, and not a sparse matrix"):
        read_graph(tmp_path / "A.npz")
    with pytest.raises(InputError, match="binary file"):
        read_qubo(tmp_path / "A.npz")


def test_an_array_that_claims_more_than_it_has(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, claim)
    np.savez(tmp_path / "A.npz", **{key: ARRAYS[key] for key in ARRAYS if key != "data"})
    with zipfile.ZipFile(tmp_path / "A.npz", "a") as archive:
        archive.writestr("data.npy", header.getvalue())
    with pytest.raises(InputError, match="not a sound sparse matrix"):
        read_graph(tmp_path / "A.npz")


@pytest.fixture(params=["scipy_sparse.npz", "edges.parquet"])
def binary_file(request):
    if request.param.endswith(".parquet"):
        pytest.importorskip("pyarrow")
    return CASES / request.param


@pytest.mark.parametrize("kind", ["NODES", "EDGES", "UNPACKED_BYTES"])
def test_limits_hold(monkeypatch, binary_file, kind):
    monkeypatch.setenv(f"GRAPHSYNC_MAX_{kind}", "5")
    with pytest.raises(InputError, match=f"GRAPHSYNC_MAX_{kind}"):
        read_graph(binary_file)


def test_compression_and_the_extension_do_not_matter(tmp_path, binary_file):
    (tmp_path / "graph.csv").write_bytes(gzip.compress(binary_file.read_bytes()))
    assert read_graph(tmp_path / "graph.csv").edge_count == 8


def test_damage_gives_a_graph_or_a_message(tmp_path, binary_file):
    rng = np.random.default_rng(0)
    for trial in range(150):
        content = bytearray(binary_file.read_bytes())
        at = rng.integers(len(content))
        content[at] = rng.integers(256)
        (tmp_path / "graph").write_bytes(content if trial % 5 else content[:at])
        try:
            graph = read_graph(tmp_path / "graph")
        except InputError:
            continue
        assert np.isfinite(graph.adjacency.data).all()


def test_parquet_without_pyarrow_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"graphsync\[parquet\]"):
        read_graph(CASES / "edges.parquet")
