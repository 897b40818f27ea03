"""Compiling a kernel, with a full disk, Ctrl-C, or a fork on the way."""

import errno
import multiprocessing
import runpy
import signal
import threading
from pathlib import Path

import pytest
from numba.core import caching, codegen, event

from qepi_envs.compiling import kernel

SOURCE = "def double(x):\n    return 2 * x\n"


@pytest.fixture
def new_kernel(tmp_path):
    """Makes kernels that share one empty cache."""
    (tmp_path / "module.py").write_text(SOURCE)
    return lambda: kernel(runpy.run_path(tmp_path / "module.py", run_name="__main__")["double"])


@pytest.mark.parametrize("failing", ["_save_index", "_save_data"])
def test_a_full_disk_costs_only_the_cache(failing, new_kernel, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    double = new_kernel()
    with monkeypatch.context() as disk:
        disk.setattr(caching.IndexDataCacheFile, failing, full)
        assert double(2) == 4
    assert not list(Path(double.stats.cache_path).glob("*.nbi"))
    assert new_kernel()(3) == 6
    assert list(Path(double.stats.cache_path).glob("*.nbi"))


@pytest.mark.parametrize("is_cached", [False, True])
def test_ctrl_c_is_felt_even_while_llvm_calls_python(is_cached, new_kernel, monkeypatch):
    def interrupting(library):
        signal.raise_signal(signal.SIGINT)
        return vars(library)["_object_caching_enabled"]

    def store(library, value):
        vars(library)["_object_caching_enabled"] = value

    if is_cached:
        new_kernel()(1)
    double = new_kernel()
    with monkeypatch.context() as pressing:  # LLVM's callbacks read this attribute
        hooked = property(interrupting, store)
        pressing.setattr(codegen.CPUCodeLibrary, "_object_caching_enabled", hooked)
        with pytest.raises(KeyboardInterrupt):
            double(2)
    assert double.signatures  # so the compilation was not broken off
    assert double(2) == 4
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_child_forked_during_a_compilation_can_compile(new_kernel):
    compiling = threading.Event()

    class Listener(event.Listener):
        on_start = on_end = staticmethod(lambda _: compiling.set())

    child = multiprocessing.get_context("fork").Process(target=new_kernel(), args=[2.5])
    other = threading.Thread(target=new_kernel(), args=[2])
    with event.install_listener("numba:compile", Listener()):
        other.start()
        compiling.wait()
        child.start()
        other.join()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
