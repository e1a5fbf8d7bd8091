"""A sparse adjacency matrix as `scipy.sparse.save_npz` writes it: a zip archive of NumPy arrays.

Nothing is ever unpickled. Sizes are checked against the limits before an array is allocated, and
indices are checked before SciPy's compiled code uses them.
"""

import io
import math
import zipfile

import numpy as np
from scipy import sparse

from graphsync.errors import InputError
from graphsync.graphs.node_ids import two_modes
from graphsync.graphs.reals import checked_reals
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.reading import check_nodes, check_size, numbered_nodes, wants_weights
from graphsync.tables.decoding import DAMAGED_ARCHIVE
from graphsync.tables.guessing.weight_column import Weight
from graphsync.tables.limits import check_limit

# Prefixes of the arrays' names. Benchmarks for graph neural networks use the last two, and keep
# the nodes' features in the same archive.
PREFIXES = ("", "adj_", "adj_matrix.")
COMPRESSED = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}


def read_npz(content: bytes, name: str, weight: Weight) -> RawEdges:
    """The nodes are 0…n−1. A rectangular matrix is a two-mode graph."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            entries = _entries(archive, name)
    except InputError:
        raise
    except (*DAMAGED_ARCHIVE, KeyError, TypeError, IndexError, OverflowError) as error:
        raise InputError(
            f"{name} is not a sound sparse matrix ({error}). Save it again with "
            "scipy.sparse.save_npz."
        ) from None
    i = entries.row
    j = entries.col
    weights = None
    if wants_weights(weight, name):
        weights = checked_reals(entries.data, "weight", lambda k: f"{name}: entry ({i[k]}, {j[k]})")
    rows, columns = (numbered_nodes(name, count, len(i), first=0) for count in entries.shape)
    if len(rows) != len(columns):
        return two_modes(name, rows, columns, i, j, weights)
    is_unbalanced = np.count_nonzero(i < j) != np.count_nonzero(i > j)
    is_triangle = (i <= j).all() or (i >= j).all()
    return RawEdges(rows, i, j, weights, True if is_unbalanced and not is_triangle else None)


def _entries(archive: zipfile.ZipFile, name: str) -> sparse.coo_array:
    members = {member.removesuffix(".npy") for member in archive.namelist()}
    prefix = next((p for p in PREFIXES if {f"{p}data", f"{p}shape"} <= members), None)
    if prefix is None:
        raise InputError(
            f"{name} is a NumPy archive of {', '.join(sorted(members)[:6])}, and not a sparse "
            "matrix. Save the adjacency matrix with scipy.sparse.save_npz."
        )
    sizes = [info.file_size for info in archive.infolist() if info.filename.startswith(prefix)]
    check_limit("UNPACKED_BYTES", sum(sizes), name)

    def load(key: str, kinds: str = "iu") -> np.ndarray:
        return _array(archive, f"{prefix}{key}.npy", kinds)

    data = load("data", "biufc")
    n, m = load("shape").tolist()
    check_size(name, max(n, m), data.size)
    check_nodes(name, max(n, m), data.size)
    format = load("format", "SU").astype(str).item() if f"{prefix}format" in members else "csr"
    if format in COMPRESSED:
        matrix = COMPRESSED[format]((data, load("indices"), load("indptr")), shape=(n, m))
        matrix.check_format(full_check=True)
        entries = matrix.tocoo()
        if format == "bsr":
            entries.eliminate_zeros()  # They only pad the blocks.
        return entries
    if format == "dia":
        return sparse.dia_array((data, load("offsets")), shape=(n, m)).tocoo()
    indices = load("coords") if f"{prefix}coords" in members else (load("row"), load("col"))
    return sparse.coo_array((data, tuple(indices)), shape=(n, m))


def _array(archive: zipfile.ZipFile, member: str, kinds: str) -> np.ndarray:
    """One array, made from the bytes that the archive really has, whatever its header claims."""
    with archive.open(member) as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(stream)
        if dtype.kind not in kinds:
            raise ValueError(f"{member} holds values of type {dtype}")
        values = np.frombuffer(stream.read(), dtype, math.prod(shape))
    return values.astype(dtype.newbyteorder("=")).reshape(shape, order="F" if is_fortran else "C")
