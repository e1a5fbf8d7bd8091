"""The cache of compiled kernels, in a small copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba

import graphsync
from graphsync.kernels.compiler.cache import cache_folders
from graphsync.kernels.jit import kernel

CALLEE = "from graphsync.kernels.jit import kernel\n@kernel\ndef inner():\n    return {}\n"
CALLER = """from graphsync.kernels.jit import kernel
from graphsync.kernels.callee import inner
@kernel
def outer():
    return inner()
"""
PROGRAM = "from graphsync.kernels.caller import outer; print(outer(), len(outer.stats.cache_hits))"


def copy_toolkit(folder):
    source, package = Path(graphsync.__file__).parent, folder / "graphsync"
    for name in "kernels", "runtime":
        shutil.copytree(source / name, package / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "__init__.py", "moved.py", "errors.py":
        shutil.copy(source / name, package / name)


def test_a_changed_callee_and_damage_each_cost_a_recompile(tmp_path):
    kernels = tmp_path / "graphsync" / "kernels"
    copy_toolkit(tmp_path)
    (kernels / "caller.py").write_text(CALLER)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}

    def result_and_hits():
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    (kernels / "callee.py").write_text(CALLEE.format(1))
    assert result_and_hits() == ["1", "0"]
    assert result_and_hits() == ["1", "1"]
    (kernels / "callee.py").write_text(CALLEE.format(2))
    assert result_and_hits() == ["2", "0"]
    damaged, unwritable = sorted((kernels / "__pycache__").glob("*.nbc"))[::-1]
    damaged.write_bytes(damaged.read_bytes()[:-100])
    unwritable.unlink()
    unwritable.mkdir()
    assert result_and_hits() == ["2", "0"]


def test_a_read_only_cache_is_used(tmp_path, monkeypatch):
    def five() -> int:
        return 5

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert kernel(five)() == 5
    # File modes do not bind root, so the answer of the system is replaced instead.
    monkeypatch.setattr(os, "access", lambda *_: False)
    again = kernel(five)
    assert again() == 5 and again.stats.cache_hits


def test_what_a_read_only_cache_lacks_is_saved_in_the_next_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "access", lambda folder, _: folder != tmp_path)
    first, last = cache_folders(Path(__file__))
    assert tmp_path in first.parents and last == Path(__file__).parent / "__pycache__"


def test_the_working_directory_is_never_a_cache(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert all(folder.is_absolute() for folder in cache_folders(Path(__file__)))
