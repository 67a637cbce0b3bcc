"""Lowered programs on disk: used again when nothing has changed, and never otherwise."""

import jax
import numpy as np
import pytest

from hy2jax.execution import programs, source
from hy2jax.model.vector import Vector

pytest.importorskip("flatbuffers")
ONES = Vector(*np.ones((3, 4), np.float32))


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Calls a new program, as a new process would. Returns the result, and whether the function was traced."""
    monkeypatch.setenv("HY2JAX_CACHE", str(tmp_path))
    monkeypatch.setattr(programs, "_is_wanted", lambda: True)
    monkeypatch.setattr(programs, "source_digest", lambda: source.SourceDigest("one", True))

    def call(vector=ONES, scale=2, name=Vector.dot):
        traces = []

        def traced(given):
            traces.append(1)
            return {"length": scale * given.dot(given)}

        return programs.KeptProgram(traced, None, "cpu", name, scale)(vector)["length"][0], bool(traces)

    return call


def test_a_program_is_traced_once_and_again_after_any_change(monkeypatch, run):
    assert [run(), run(), run(Vector(*np.full((3, 4), 2, np.float32)))] == [(6, True), (6, False), (24, False)]
    assert run(scale=3) == (9, True)
    assert run(Vector(*np.ones((3, 5), np.float32))) == run(Vector(*np.ones((3, 4), np.int32))) == (6, True)
    with jax.enable_x64(True):
        assert run() == (6, True)
    monkeypatch.setattr(programs, "source_digest", lambda: source.SourceDigest("another", True))
    assert run() == (6, True)


def test_a_damaged_program_is_made_again(tmp_path, run):
    run()
    (path,) = (tmp_path / "programs").iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert [run(), run()] == [(6, True), (6, False)]


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path, run):
    (tmp_path / "programs").touch()
    assert run() == run() == (6, True)


def test_closures_and_derivatives_are_not_kept(tmp_path, run):
    assert run(name=lambda: None) == (6, True)
    assert jax.grad(lambda vector: run(vector)[0])(ONES).x[0] == 4
    assert not list(tmp_path.iterdir())


def test_the_source_is_named_by_its_content_unless_it_has_just_changed(monkeypatch, tmp_path):
    monkeypatch.setattr(source, "_PACKAGE", tmp_path)
    digest = source.source_digest.__wrapped__
    (file := tmp_path / "model.py").write_text("a = 1")
    assert not digest().is_running
    monkeypatch.setattr(source, "_IMPORTED", file.stat().st_mtime + 100)
    first = digest()
    file.write_text("a = 2")
    assert first.is_running
    assert digest().value != first.value
