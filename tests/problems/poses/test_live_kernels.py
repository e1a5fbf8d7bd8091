"""A live map calls no kernel that it did not load with its first measurement."""

import warnings

import gallery
import numpy as np
import pytest
from pose_scenes import drive, random_pose

import graphsync as gs
from graphsync.compiling.catalogue import entries_of
from graphsync.kernels.compiler.dispatch import Kernel
from graphsync.linalg.cholesky import analysis, numeric
from graphsync.problems.poses.incremental import preloading


def eventful_drive(d):
    """Loops, landmarks, GPS with no height, a false loop, a removal and a fixed pose."""
    (i, j, steps, kappa, tau), truth = drive(d, 90, 0)
    if d == 3:
        (i, j, steps, kappa, tau), truth = gallery.city(300, 0)
    live, rng = gs.IncrementalPoses(robust=True, threads=2), np.random.default_rng(0)
    for row in np.argsort(np.maximum(i, j), kind="stable").tolist():
        live.add_edge(i[row], j[row], steps[row], kappa[row], tau[row])
        if row == 70:
            live.add_edge(3, j[row], random_pose(rng, d), kappa[row], tau[row])
        if row in (20, 50):
            live.add_position(j[row], truth[j[row], :d, d], information=np.diag([1.0, 1, 0][:d]))
            live.add_landmark(j[row], "tree", np.ones(d), 1e-3, offset=np.ones(d))
        live.update()
        if row % 40 == 0:
            live.covariance(j[row])
    live.covariance(5)
    live.remove_edge(3, j[70])
    live.fix(0, truth[0])
    live.update()
    live.covariance(5)


@pytest.mark.parametrize("d", [2, 3])
def test_the_list_of_kernels_is_complete(d, monkeypatch):
    loaded = set()
    with monkeypatch.context() as patch:
        for module in preloading, numeric:
            patch.setattr(module, "preload", lambda *kernels: loaded.update(kernels))
        preloading.load_kernels.__wrapped__(d)

    called = set()

    def record(kernel, *arguments):
        called.add(kernel)
        return call(kernel, *arguments)

    call = Kernel.__call__
    monkeypatch.setattr(Kernel, "__call__", record)
    monkeypatch.setattr(analysis, "PANEL_GAIN", 0)  # so that a small map has panels too
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.errors.InputWarning)
        eventful_drive(d)
    assert len(called) > 15
    assert [entry for entry in entries_of("live") if entry.kernel() in called - loaded] == []
