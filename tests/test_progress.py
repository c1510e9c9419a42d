"""Long work shows that it goes on, outside a terminal too."""

import threading

from pymc_scorematch import progress


def test_only_long_work_writes_to_a_log(capsys, monkeypatch):
    with progress.progress("Fitting", None, True):
        pass
    assert not capsys.readouterr().err
    lines, written = [], threading.Event()
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.001)
    monkeypatch.setattr(progress, "print", lambda line, **_: (lines.append(line), written.set()), raising=False)
    with progress.progress("Fitting", None, True):
        written.wait(60)
    assert lines[0] == "Fitting: 0.001 s so far"
