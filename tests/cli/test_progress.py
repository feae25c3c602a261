import io
import os
import sys
import time

import pytest
from rich.console import Console

import hybridvar
from hybridvar import progress
from hybridvar.cli import bars
from hybridvar.cli.terminal import counting_runs, showing_progress
from hybridvar.progress import Activity, watching, working_on
from tests.cases import Case


def drawn(under_way):
    console = Console(file=io.StringIO(), width=100)
    console.print(bars.bars(under_way))
    return console.file.getvalue()


def test_a_watcher_sees_what_is_under_way_and_nothing_after_a_failure():
    @working_on("inner")
    def fail():
        assert [activity.name for activity in under_way] == ["outer", "inner"]
        raise KeyError

    with watching() as under_way:
        with pytest.raises(KeyError), working_on("outer"):
            fail()
        assert not under_way
    with working_on("unwatched"):
        assert not under_way


def test_only_work_that_has_lasted_is_drawn():
    a_while_ago = time.monotonic() - 65
    tiles = Activity("tiles", total=2000, done=1200, started=a_while_ago)
    outer, inner = drawn([Activity("[bold]Renewing", started=a_while_ago), tiles, Activity("brief")]).splitlines()
    assert outer.startswith("[bold]Renewing") and "1:05" in outer
    assert inner.startswith("  tiles") and "1,200 of 2,000" in inner


def test_a_terminal_is_shown_the_work(monkeypatch):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(bars, "_BRIEF", 0)
    with open(terminal, "w") as stderr, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stderr)
        with showing_progress(), working_on("Reading"):
            time.sleep(1)
        os.set_blocking(screen, False)
        assert b"Reading" in os.read(screen, 100_000)
    os.close(screen)


def test_a_log_gets_only_a_line_for_each_fifth_of_a_run(capsys, monkeypatch):
    monkeypatch.setattr(bars, "_BRIEF", 0)
    with showing_progress(), counting_runs() as update, working_on("Reading"):
        for done in range(1, 11):
            update(done, 10)
    assert capsys.readouterr().err.splitlines() == [f"{done} of 10 done" for done in (2, 4, 6, 8, 10)]


@pytest.mark.long
def test_a_streamed_analysis_names_its_steps_and_counts_their_parts(tmp_path, monkeypatch, capsys):
    pytest.importorskip("dask")
    activities = []

    def noted(*arguments):
        activities.append(Activity(*arguments))
        return activities[-1]

    monkeypatch.setattr(progress, "Activity", noted)
    config = Case("lambert").write(tmp_path / "inputs")
    result = hybridvar.analyse(config, settings=["streaming=true"], output=tmp_path / "out", report=False)
    names = {activity.name for activity in activities}
    assert names >= {"Reading the reports", "Sampling the members at the reports", "Updating and writing the fields"}
    iterations = sum(activity.done for activity in activities if activity.name == "iterations")
    assert iterations == result.summary["iterations"] > 0
    graphs = [activity for activity in activities if activity.name == "tasks" and activity.total]
    assert graphs and all(graph.done == graph.total for graph in graphs)
    assert capsys.readouterr().err == ""
