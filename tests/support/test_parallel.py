"""The shared thread pool."""

import time

import pytest

import irtkit as irt
from irtkit.support.blas import one_blas_thread
from irtkit.support.parallel import map_chunks, split


@pytest.mark.parametrize("threads", ["2", "5"])
def test_each_chunk_runs_once_and_comes_back_in_order(monkeypatch, threads):
    monkeypatch.setenv("IRTKIT_THREADS", threads)
    ran = []

    def work(chunk):
        ran.append(chunk.start)
        time.sleep(0.002 * (chunk.start % 3))
        return 1 / (60 - chunk.start)

    assert list(map_chunks(work, split(60, 1))) == [1 / (60 - k) for k in range(60)]
    assert sorted(ran) == list(range(60))
    with pytest.raises(ZeroDivisionError):
        list(map_chunks(work, split(10_000, 1)[50:]))
    assert len(ran) < 100


def test_bad_thread_setting(monkeypatch, lsat7):
    monkeypatch.setenv("IRTKIT_THREADS", "many")
    with pytest.raises(irt.InputError, match="IRTKIT_THREADS"):
        irt.fit_cml(lsat7)


def test_a_ctrl_c_that_numba_wraps_is_unwrapped():
    @one_blas_thread
    def fail(cause):
        inner = SystemError()
        inner.__cause__ = cause
        raise SystemError from inner

    with pytest.raises(KeyboardInterrupt):
        fail(KeyboardInterrupt())
    with pytest.raises(SystemError):
        fail(ValueError())
