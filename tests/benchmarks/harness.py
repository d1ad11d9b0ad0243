"""Timing and memory helpers. A benchmark is a `bench_*.py` file here that prints its rows with these."""

import os
import subprocess
import sys
import time


def best_seconds(call, repeats=3):
    """The best wall time of `repeats` calls, after one call to warm up."""
    call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def run_python(code, python=sys.executable, **environment):
    """What `code` prints in a fresh process."""
    env = {**os.environ, **environment}
    return subprocess.run([python, "-c", code], env=env, check=True, stdout=subprocess.PIPE, text=True).stdout


def peak_gigabytes(code):
    """The peak resident memory of a fresh process that runs `code` (Linux)."""
    status = run_python(f"{code}\nprint(open('/proc/self/status').read())")
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def financepy_number(code):
    """The last number that `code` prints under the Python named by FINANCEPY_PYTHON, or None without one."""
    python = os.environ.get("FINANCEPY_PYTHON")
    return float(run_python(code, python).split()[-1]) if python else None


def row(work, measured, target="", detail=""):
    print(f"{work:<66} {measured:>10}  {f'target {target}' if target else '':<20} {detail}", flush=True)
