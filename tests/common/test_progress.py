"""Progress lines keep coming in a phase that has nothing to count."""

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
