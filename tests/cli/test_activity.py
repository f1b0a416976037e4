"""Progress moves while the work says nothing, on a terminal and in a log."""

import io
import sys
import threading

import pytest

from spherefilt.cli import activity, console
from spherefilt.runtime import progress


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty, self._written = lambda: terminal, threading.Condition()

    def write(self, text):
        with self._written:
            self._written.notify_all()
            return super().write(text)

    def shows(self, text, times=1):
        with self._written:
            return self._written.wait_for(lambda: self.getvalue().count(text) >= times, 60)


@pytest.mark.parametrize("terminal", [True, False])
def test_nested_tasks_are_drawn_again_during_one_long_step(terminal, monkeypatch):
    monkeypatch.setattr(activity, "_DELAY", 0)
    monkeypatch.setattr(activity, "_LOG_INTERVALS", (0.01, 0.01))
    monkeypatch.setattr(sys, "stderr", screen := Screen(terminal))
    monkeypatch.setenv("TERM", "xterm")
    with console.session(quiet=False, verbose=False), progress.task("Maps", 4) as update:
        update(1)
        with progress.task("One [long] step"):
            assert screen.shows("One [long] step", 3)
    assert "25%" in screen.getvalue()
    assert ("\x1b" in screen.getvalue()) == terminal
    assert terminal or "] Maps: 25% > One [long] step\n" in screen.getvalue()
