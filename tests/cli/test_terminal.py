"""Warnings on the terminal."""

import time

import pytest
import typer

from hybridvar.cli import terminal
from hybridvar.errors import InputError, warn


def test_like_warnings_are_said_once_and_before_an_error(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "_BURST", 60)
    with pytest.raises(typer.Exit), terminal.reporting():
        for message in "Reports of 'u' are not used.", "It rains.", "Reports of 'v' are not used.":
            warn(message)
        raise InputError("no file.")
    said = capsys.readouterr().err.splitlines()
    assert said == ["warning: Reports of 'u' and 'v' are not used.", "warning: It rains.", "error: no file."]


def test_a_warning_does_not_wait_for_the_end_of_the_work(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "_BURST", 0.01)
    with terminal.reporting():
        warn("It rains.")
        said = ""
        for _ in range(500):
            time.sleep(0.02)
            if (said := said + capsys.readouterr().err).endswith("\n"):
                break
        assert said == "warning: It rains.\n"
