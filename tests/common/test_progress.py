"""Progress lines keep coming in a phase that has nothing to count."""

from types import SimpleNamespace

from plain import COMM

from dolfinx_sbsm._common import progress


def test_a_long_phase_is_repeated_only_while_a_solve_runs(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    lines = progress.Progress(COMM, True)
    lines.phase("factorising")
    with lines.running():
        progress.beat()
    progress.beat()
    assert capsys.readouterr().err.count("still factorising") == (COMM.rank == 0)


def test_a_loop_of_slow_steps_shows_its_count(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now[0]))
    lines = progress.Progress(COMM, True)
    lines.phase("solving")
    now[0] += 30
    lines.beat()
    lines.count("samples", 1, 4)
    assert ("1 of 4, about 90 s left" in capsys.readouterr().err) == (COMM.rank == 0)
    now[0] += 10
    lines.count("checks", 1, 3)
    assert ("1 of 3, about 20 s left" in capsys.readouterr().err) == (COMM.rank == 0)
