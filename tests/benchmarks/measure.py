"""Timing helpers that the benchmarks share."""

import platform
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack
from importlib.metadata import version

PEAK = """
def peak():  # of this process alone, in MB; ru_maxrss would inherit its parent's
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
"""


def describe(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("pymc", *packages))
    print(f"Python {platform.python_version()}, {versions}\n")


def seconds(call, repeats):
    """Give the median time of a call, after one to warm up."""
    call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def python(script, env=None):
    """Run a script in a new process, and give the numbers that it prints last."""
    done = subprocess.run(
        [sys.executable, "-c", PEAK + script], env=env, capture_output=True, check=True
    )
    return done.stdout.decode().rstrip().rpartition("\n")[2].split()


def python_timer(setup, call, repeats, checkout="."):
    """Give a command for `in_turns` that times an expression, with the package of a checkout."""
    script = f"""
import os, sys, time
sys.path.insert(0, {str(checkout)!r})
import pymc_brpl as brpl
assert os.path.samefile(os.path.dirname(brpl.__path__[0]), sys.path[0]), "not a checkout"
{setup}
for _ in sys.stdin:
    start = time.process_time()
    for _ in range({repeats}):
        {call}
    print((time.process_time() - start) / {repeats}, flush=True)
"""
    return [sys.executable, "-c", script]


def r_timer(setup, call, repeats):
    """Give a command for `in_turns` that times an R expression, with metafor loaded."""
    script = f"""
        suppressMessages(library(metafor)); {setup}; asked <- file("stdin", "r")
        while (length(readLines(asked, 1))) {{
            spent <- system.time(for (i in 1:{repeats}) {call}, gcFirst = FALSE)
            cat(sum(spent[1:2]) / {repeats}, fill = TRUE); flush(stdout())
        }}
    """
    return ["Rscript", "-e", script]


def in_turns(timers, rounds):
    """Give each named timer's median processor time, after a round to warm up.

    The timers take short turns, so that a change in the machine's load slows them all alike.
    """
    times = {name: [] for name in timers}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        running = {
            name: stack.enter_context(subprocess.Popen(command, **pipes))
            for name, command in timers.items()
        }
        for _ in range(rounds + 1):
            for name, process in running.items():
                print(file=process.stdin, flush=True)
                times[name].append(float(process.stdout.readline()))
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def r_seconds(setup, call, repeats):
    """Give the median time of an R expression with metafor loaded, after one to warm up.

    With no repeats, give the time of that one.
    """
    script = f"""
        suppressMessages(library(metafor)); {setup}
        once <- function() {{ start <- Sys.time(); {call}; as.numeric(Sys.time() - start, "secs") }}
        first <- once(); cat(if ({repeats}) median(replicate({repeats}, once())) else first)
    """
    return float(subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout)
