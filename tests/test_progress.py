import io
import sys

import ipykernel  # noqa: F401  (imported, as by many tools, but not running)

from casadi_reactors import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_long_work_shows_a_bar_in_a_terminal_and_none_in_a_pipe(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    monkeypatch.setenv("TERM", "xterm")
    for stream, shown in ((Terminal(), True), (io.StringIO(), False)):
        monkeypatch.setattr(sys, "stderr", stream)
        assert list(progress.tracked("abc", "[Working]")) == ["a", "b", "c"]
        assert ("[Working]" in stream.getvalue()) == shown
