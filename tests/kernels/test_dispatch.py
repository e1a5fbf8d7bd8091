"""Kernels are compiled for their declared signatures and listed variants, and for nothing else."""

import gc
import time
from typing import NamedTuple

import numba
import numpy as np
import pytest

from graphsync.kernels.dispatch import UnlistedKernel
from graphsync.kernels.jit import kernel, variants
from graphsync.kernels.types import dtype_1d, f32_1d, f64_1d, i32_1d, i64_1d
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
