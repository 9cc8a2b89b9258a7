"""A cache of kernels that is damaged or cannot be written only means compiling again."""

import gc
import logging
import shutil

import numba
import pytest

from sprank.kernels.compile import kernel


@pytest.fixture
def cache(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    caplog.set_level(logging.ERROR, "sprank")
    return tmp_path


def fresh():
    """A kernel as a new process finds it."""

    def triple(x):
        return 3 * x

    return kernel(triple)


def compiles(value=1.5):
    triple = fresh()
    assert triple(value) == 3 * value
    return bool(triple.stats.cache_misses)


def flip_machine_code(content):
    at = content.index(b"\x7fELF") + 100 if b"\x7fELF" in content else len(content) // 2
    return content[:at] + bytes([content[at] ^ 0xFF]) + content[at + 1 :]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda c: c[: len(c) // 2], lambda c: bytes(len(c))]
)
def test_a_damaged_file_is_replaced(cache, ending, damage):
    assert compiles()
    (file,) = cache.rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    assert compiles()
    assert not compiles()


def test_damaged_machine_code_is_not_run(cache):
    assert compiles()
    (file,) = cache.rglob("*.nbc")
    file.write_bytes(flip_machine_code(file.read_bytes()))
    assert compiles()
    assert not compiles()


def test_code_for_other_types_is_not_run(cache):
    assert compiles(2)
    assert compiles(1.5)
    shutil.copy(*sorted(cache.rglob("*.nbc")))
    assert compiles(1.5)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_file_that_cannot_be_read_or_written_is_done_without(cache, ending):
    assert compiles()
    (file,) = cache.rglob(f"*.{ending}")
    file.unlink()
    file.mkdir()  # permissions would not stop root
    assert compiles()


@pytest.mark.parametrize("collects", [False, True])
def test_compiling_leaves_the_garbage_collector_as_it_was(cache, collects):
    (gc.enable if collects else gc.disable)()
    try:
        assert compiles()
        assert gc.isenabled() == collects
    finally:
        gc.enable()
