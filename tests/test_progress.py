"""Long jobs show a sign of life, can be silenced, and stop when they are interrupted."""

import _thread
import io
import itertools
import pickle
import signal
import sys
import threading
import warnings
from types import SimpleNamespace

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pymc_brpl import _progress
from pymc_brpl._common.wording import warn
from pymc_brpl._search.several_variances import multistart
from pymc_brpl.inference import _tables
from tests import cases

JOBS = {
    "summary": lambda fit: fit.summary(),
    "repr": repr,
    "leave_one_out": lambda fit: fit.leave_one_out(),
    "bootstrap": lambda fit: fit.test("Intercept", method="bootstrap", n=9),
}


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(_progress, "_can_redraw", lambda stream: True)
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)


@pytest.mark.usefixtures("at_once")
@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_progress_is_shown_unless_it_is_silenced(job, capsys):
    fit = cases.fit_calendars()
    assert "fit: working" in capsys.readouterr().err
    job(fit)
    assert "00:" in capsys.readouterr().err
    job(pickle.loads(pickle.dumps(cases.fit_calendars(progressbar=False))))
    assert capsys.readouterr().err == ""


@pytest.mark.usefixtures("at_once")
def test_one_call_or_every_bar_can_be_silenced(capsys, monkeypatch):
    fit = cases.fit_bcg()
    capsys.readouterr()
    fit.leave_one_out(progressbar=False)
    assert capsys.readouterr().err == ""
    fit.leave_one_out()
    assert "/13" in capsys.readouterr().err
    monkeypatch.setenv("TQDM_DISABLE", "1")
    fit.leave_one_out()
    assert capsys.readouterr().err == ""


def test_a_short_job_shows_nothing(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 1e6)
    cases.fit_calendars().summary()
    assert capsys.readouterr().err == ""


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def written(stream, seconds, monkeypatch, total=None, terminal="xterm"):
    """Run a job that ticks twice a second, by a clock of our own."""
    clock = SimpleNamespace(time=lambda: 0.0)
    monkeypatch.setattr(_progress, "time", clock)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", terminal)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    with _progress.job("fit") as job:
        job.count(total, "refits")
        for step in range(1, 2 * seconds + 1):
            clock.time = lambda step=step: step / 2
            job.tick(1)
    return stream and stream.getvalue()


def on_screen(text):
    """Give the lines that a terminal is left with, where a carriage return writes over a line."""
    lines = []
    for line in text.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return lines


def test_a_file_gets_a_rare_line(monkeypatch):
    assert written(io.StringIO(), 59, monkeypatch) == ""
    assert written(io.StringIO(), 600, monkeypatch) == "".join(
        f"fit: working, 0{minutes}:00\n" for minutes in (1, 2, 4, 8)
    )
    assert written(io.StringIO(), 60, monkeypatch, 500) == "fit: 120/500 refits, 01:00\n"
    assert written(None, 60, monkeypatch) is None


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_a_terminal_or_a_notebook_gets_a_bar(kind, monkeypatch):
    text = written(kind(), 4, monkeypatch)
    assert text.count("\rfit: working") == text.count("fit") == 5
    assert on_screen(text) == [""]


def test_a_terminal_that_cannot_redraw_is_treated_as_a_file(monkeypatch):
    assert written(Terminal(), 60, monkeypatch, terminal="dumb") == "fit: working, 01:00\n"


@pytest.mark.usefixtures("at_once")
@pytest.mark.filterwarnings("always:Careful")
@pytest.mark.parametrize("total", [None, 10])
def test_a_warning_leaves_no_bar_on_the_screen(total, capsys, monkeypatch):
    monkeypatch.setattr(warnings, "showwarning", lambda text, *_: print(text, file=sys.stderr))
    monkeypatch.setattr(_progress, "_REFRESH_SECONDS", 0)
    with _progress.job("summary") as job:
        job.count(total, "refits")
        job.tick(1)
        warn("Careful")
        job.tick(1)
    text = capsys.readouterr().err
    assert text.count("summary") == 2
    assert on_screen(text) == ["Careful", ""]


def test_a_bar_stays_on_the_stream_that_can_redraw_it(monkeypatch):
    terminal, log = Terminal(), io.StringIO()
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    with _progress.job("summary") as job:
        monkeypatch.setattr(sys, "stderr", log)  # as pytest does, or another thread
        job.tick()
    assert "summary: working" in terminal.getvalue()
    assert log.getvalue() == ""


@pytest.fixture
def interruptible():
    """Heed Ctrl-C, which a process that was started in the background ignores."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("kind", ["bootstrap", "simulate", "summary"])
def test_an_interrupt_stops_the_work_and_leaves_the_fit_usable(kind, monkeypatch):
    fit, calls, evaluate = cases.fit_calendars(), itertools.count(1), multistart.derivatives
    expected, stopped = cases.fit_calendars().summary(), threading.Event()
    if kind != "summary":
        fit.summary()
    end = _progress.Job.end

    def interrupting(*arguments):
        if next(calls) == 3:
            if threading.current_thread() is threading.main_thread():
                raise KeyboardInterrupt
            _thread.interrupt_main()
            stopped.wait(30)
        return evaluate(*arguments)

    job = {
        "bootstrap": lambda: fit.test("Intercept", method="bootstrap", n=10**6),
        "simulate": lambda: fit.simulate(10**6),
        "summary": fit.summary,
    }[kind]
    with monkeypatch.context() as patch:
        patch.setattr(multistart, "derivatives", interrupting)
        patch.setattr(_progress.Job, "end", lambda job: (end(job), stopped.set()))
        with pytest.raises(KeyboardInterrupt):
            job()
    assert next(calls) < 1_000  # a single block of replicates takes several times as many
    assert_frame_equal(fit.summary(), expected)


def test_a_display_is_computed_once_and_touches_no_option(monkeypatch):
    fit = cases.fit_bcg()
    monkeypatch.setattr(pd, "option_context", None)
    first = repr(fit)
    monkeypatch.setattr(_tables, "parameters", None)
    assert repr(fit) == first
    assert "latitude" in fit._repr_html_()
