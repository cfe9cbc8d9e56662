"""Timing helpers that the benchmarks share."""

import platform
import statistics
import subprocess
import sys
import time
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
