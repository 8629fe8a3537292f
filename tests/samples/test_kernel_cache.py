"""Compiled code works whatever has happened to its cache on disk."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from dolfinx_sbsm._symbolic import compiler

build = compiler.compiled.__wrapped__  # as a new process would, with nothing in memory


def source(answer):
    return f"int answer(void) {{ return {answer}; }}"


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "dolfinx_sbsm"


def stored(cache, answer):
    """The file of a new library. It is a copy, since the loaded one must not be damaged."""
    before = set(cache.glob("*"))
    assert build(source(answer)).answer() == answer
    (path,) = set(cache.glob("*")) - before
    content = path.read_bytes()
    path.unlink()
    path.write_bytes(content)
    return path


DAMAGE = {
    "cut short": lambda path: os.truncate(path, 4096),
    "empty": lambda path: os.truncate(path, 0),
    "a hole": lambda path: path.write_bytes((b := path.read_bytes())[:4096] + bytes(99) + b[4195:]),
    "other code": lambda path: shutil.copy(stored(path.parent, 8), path),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_library_is_compiled_again_and_then_kept(damage, cache, monkeypatch):
    DAMAGE[damage](stored(cache, 7))
    assert build(source(7)).answer() == 7
    monkeypatch.setenv("CC", str(cache / "no compiler"))
    assert build(source(7)).answer() == 7


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    path = stored(cache, 7)
    path.unlink()
    path.mkdir()
    assert build(source(7)).answer() == 7
    shutil.rmtree(cache)
    cache.write_text("a file where the folder should be")
    assert build(source(7)).answer() == 7


def test_compilers_that_run_at_once_leave_one_sound_file(cache, monkeypatch):
    with ThreadPoolExecutor(4) as pool:
        assert [library.answer() for library in pool.map(build, [source(7)] * 4)] == [7] * 4
    assert len(list(cache.iterdir())) == 1
    monkeypatch.setenv("CC", str(cache / "no compiler"))
    assert build(source(7)).answer() == 7
