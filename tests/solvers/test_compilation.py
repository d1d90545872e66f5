import errno
import importlib.util
import sys

import pytest
from numba.core import caching

SOURCE = """
from fieldplan.solvers.runtime.compilation import compiled

@compiled()
def double(x):
    return 2 * x

@compiled()
def triple(x):
    return 3 * x
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports two kernels afresh, checks their results, and counts those read from the cache."""
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    (tmp_path / "two_kernels.py").write_text(SOURCE)

    def cache_hits():
        spec = importlib.util.spec_from_file_location("two_kernels", tmp_path / "two_kernels.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "two_kernels", module)
        spec.loader.exec_module(module)
        assert (module.double(4), module.triple(4.0)) == (8, 12)
        return sum(sum(each.stats.cache_hits.values()) for each in (module.double, module.triple))

    return cache_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_machine_code_is_kept_and_damage_is_mended(run, tmp_path, suffix):
    assert [run(), run()] == [0, 2]
    for file in tmp_path.rglob(f"*.{suffix}"):
        file.write_bytes(file.read_bytes()[:40])
    assert [run(), run()] == [0, 2]


@pytest.mark.parametrize(
    ("owner", "step", "code"),
    [
        (caching._CacheLocator, "ensure_cache_path", errno.EROFS),
        (caching.IndexDataCacheFile, "_open_for_write", errno.ENOSPC),
    ],
    ids=["no folder can be written", "the disk is full"],
)
def test_a_cache_that_cannot_be_written_is_done_without(run, monkeypatch, owner, step, code):
    def refuse(*_):
        raise OSError(code, "refused")

    monkeypatch.setattr(owner, step, refuse)
    assert [run(), run()] == [0, 0]


@pytest.mark.parametrize(("old", "new", "result"), [("2 * x", "3 * x", 35), ("= 5", "= 7", 27)])
def test_a_kernel_does_not_outlive_what_it_inlines(tmp_path, monkeypatch, old, new, result):
    head = "from fieldplan.solvers.runtime.compilation import compiled\n"
    sources = {
        "offsets": "OFFSET = 5\n",
        "inner": f"{head}@compiled()\ndef scaled(x):\n    return 2 * x\n",
        "outer": f"{head}from inner import scaled\nfrom offsets import OFFSET\n"
        "@compiled()\ndef line(x):\n    return scaled(x) + OFFSET\n",
    }
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def line():
        for name, text in sources.items():
            if not (path := tmp_path / f"{name}.py").exists() or path.read_text() != text:
                path.write_text(text)
            spec = importlib.util.spec_from_file_location(name, path)
            monkeypatch.setitem(sys.modules, name, importlib.util.module_from_spec(spec))
            spec.loader.exec_module(sys.modules[name])
        kernel = sys.modules["outer"].line
        return kernel(10), sum(kernel.stats.cache_hits.values())

    assert [line(), line()] == [(25, 0), (25, 1)]
    sources = {name: text.replace(old, new) for name, text in sources.items()}
    assert line() == (result, 0)
