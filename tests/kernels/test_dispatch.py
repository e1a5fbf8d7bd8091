"""Kernels are compiled for their declared signatures and listed variants, and for nothing else."""

import gc
import time
from typing import NamedTuple

import numba
import numpy as np
import pytest

from graphsync.kernels.compiler.dispatch import UnlistedKernel
from graphsync.kernels.jit import kernel, variants
from graphsync.kernels.types import dtype_1d, f32_1d, f64_1d, f64_3d, i16_2d, i32_1d, i64_1d, u32_1d
from graphsync.runtime.run import open_run


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


class Line(NamedTuple):
    x: f64_1d
    slope: float


def element(line: Line, at: int) -> float:
    return line.x[at] * line.slope


def test_equivalent_arguments_share_one_compiled_form():
    compiled, x = kernel(element), np.arange(4.0)
    frozen = x.copy()
    frozen.flags.writeable = False
    for _ in range(2):
        assert compiled(Line(x, 2.0), 3) == 6
        assert compiled(Line(frozen, 2), np.uint32(3)) == 6
        assert compiled((x, np.float32(2)), np.int32(3)) == 6
    assert len(compiled.overloads) == 1
    assert gc.isenabled()


def test_another_type_is_refused_in_strict_mode_and_compiled_otherwise(monkeypatch):
    compiled, strided = kernel(element), Line(np.arange(8.0)[::2], 1.0)
    with pytest.raises(UnlistedKernel, match="line is"):
        compiled(strided, 1)
    monkeypatch.delenv("GRAPHSYNC_STRICT_KERNELS")
    assert compiled(strided, 1) == 2


def test_unions_vary_together():
    def first(index: i32_1d | i64_1d, x: f32_1d | f64_1d) -> float:
        return x[index[0]]

    declared = [[str(each.dtype) for each in signature] for signature in kernel(first).declared]
    assert declared == [["int32", "float32"], ["int64", "float64"]]


def test_a_family_lists_every_combination():
    @variants([(1, 2), (3, 4)], dtype=("float32", "float64"))
    def affine(a, b, dtype):
        @kernel
        def apply(x: dtype_1d) -> float:
            return a * x[0] + b

        return apply

    assert len(affine.listed) == 4
    assert affine(np.int64(3), 4, "float32") is affine(3, 4, "float32")
    assert affine(3, 4, "float32")(np.ones(1, np.float32)) == 7
    with pytest.raises(UnlistedKernel, match="not listed"):
        affine(1, 4, "float64")


def test_compiling_does_not_use_up_the_time_limit():
    compiled = kernel(element)
    with open_run(time_limit=100) as run:
        start = time.perf_counter()
        compiled.compile(compiled.declared[0])
        waited = time.perf_counter() - start
        assert 100 - run.clock.remaining() < waited / 2
        assert run.clock.elapsed() >= waited


def test_a_kernel_may_allocate():
    def doubled(x: f64_1d) -> float:
        return (2 * x).sum()

    assert kernel(doubled)(np.arange(4.0)) == 12


def shuffle(A: f64_3d, rows: i32_1d, columns: u32_1d, out: i16_2d) -> float:
    """Indexes with signed, negative, unsigned and constant integers, and converts as it stores."""
    total = 0.0
    for i in rows:
        for j in columns:
            out[i, j] = A[i, -1, j] * 100
            out[-1][j] += 1
            A[i, j, 0] = out[i, j]
            total += A[(i, 1, j)] + A[i][j][-2]
    return total


def test_the_short_way_indexes_arrays_as_python_does():
    def arguments():
        A = np.random.default_rng(0).normal(size=(5, 4, 3))
        return A, np.int32([0, -2, 4, -5]), np.uint32([2, 0, 1]), np.zeros((6, 3), np.int16)

    compiled, given, expected = kernel(shuffle), arguments(), arguments()
    assert compiled(*given) == shuffle(*expected)
    assert all(map(np.array_equal, given, expected))
    passes = compiled.get_metadata(compiled.declared[0])["pipeline_times"]["nopython"]
    assert any("direct_lowering" in name for name in passes)
