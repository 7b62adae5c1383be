import runpy
import sys

import pytest


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi"])
def test_an_emptied_cache_is_filled_again(tmp_path, monkeypatch, pattern):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, "doubling", sys.modules[__name__])
    source = tmp_path / "doubling.py"
    source.write_text("from irtkit.kernels.jit import kernel\ntwice = kernel(lambda x: 2 * x)\n")

    def hits_of_a_new_kernel():
        twice = runpy.run_path(str(source), run_name="doubling")["twice"]
        assert twice(3) == 6
        return sum(twice.stats.cache_hits.values())

    assert hits_of_a_new_kernel() == 0
    next(tmp_path.rglob(pattern)).write_bytes(b"")
    assert [hits_of_a_new_kernel(), hits_of_a_new_kernel()] == [0, 1]
