import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from fieldplan.solvers.runtime.storage import atomic, cached, fingerprint


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FIELDPLAN_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


class Counted:
    calls = 0

    def __call__(self):
        self.calls += 1
        return {"a": np.arange(1000.0)}


def test_a_result_is_computed_once_unless_refreshed():
    compute = Counted()
    for refresh, calls in (False, 1), (False, 1), (True, 2):
        assert cached("key", compute, refresh=refresh)["a"][-1] == 999
        assert compute.calls == calls


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:500],
        lambda b: b"junk" * 99,
        lambda b: b[:4000] + b"!" + b[4001:],
    ],
    ids=["empty", "cut short", "junk", "one byte"],
)
def test_a_damaged_entry_is_rebuilt(cache, damage):
    compute = Counted()
    cached("key", compute)
    (file,) = cache.rglob("*.npz")
    file.write_bytes(damage(file.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(cached("key", compute)["a"], np.arange(1000))
    assert compute.calls == 2


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    cache.write_text("a file stands where the folder should be")
    assert cached("key", Counted())["a"][1] == 1


def test_runs_at_once_all_get_the_whole_result():
    with ThreadPoolExecutor(8) as pool:
        found = pool.map(lambda n: cached("key", Counted(), refresh=n % 2 == 0), range(64))
    assert {arrays["a"].sum() for arrays in found} == {499500}


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out" / "sheet.csv").parent.mkdir()
    path.write_text("old")
    with pytest.raises(KeyError), atomic(path) as scratch:
        scratch.write_text("half")
        raise KeyError
    assert [(f.name, f.read_text()) for f in path.parent.iterdir()] == [("sheet.csv", "old")]


def test_fingerprints_tell_similar_things_apart():
    things = [1, 1.0, "1", [1], [[1]], ["1", ""], ["", "1"], np.ones(2), np.ones((1, 2)), {"a": 1}]
    assert len({fingerprint(thing) for thing in things}) == len(things)


KERNEL = """
from fieldplan.solvers.formulas import codegen as machine_code
from fieldplan.solvers.formulas.parser import parse
from fieldplan.solvers.stepping.kernel import compile_rates
compile_source = machine_code._object_code
machine_code._object_code = lambda source: print("compiled") or compile_source(source)
assert all(compile_rates({"u": parse("r * u")}, ("r",), frozenset("r")).addresses)
"""


def test_a_kernel_is_compiled_once_and_survives_a_damaged_or_absent_cache(cache, monkeypatch):
    def compilations():
        return subprocess.check_output([sys.executable, "-c", KERNEL]).count(b"compiled")

    assert (compilations(), compilations()) == (1, 0)
    for file in cache.rglob("*.npz"):
        file.write_bytes(b"junk")
    assert (compilations(), compilations()) == (1, 0)
    monkeypatch.setenv("FIELDPLAN_CACHE", str(next(cache.rglob("*.npz")) / "below a file"))
    assert compilations() == 1
