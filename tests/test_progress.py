"""Long work shows that it goes on, outside a terminal too."""

import threading

from pymc_scorematch import display


def test_only_long_work_writes_to_a_log(capsys, monkeypatch):
    with display.progress("Fitting", None, True):
        pass
    assert not capsys.readouterr().err
    lines, written = [], threading.Event()
    monkeypatch.setattr(display, "_QUIET_SECONDS", 0.001)
    monkeypatch.setattr(display, "print", lambda line, **_: (lines.append(line), written.set()), raising=False)
    with display.progress("Fitting", None, True):
        written.wait(60)
    assert lines[0] == "Fitting: 0.001 s so far"
