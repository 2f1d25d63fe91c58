"""Measuring, and printing one row of a comparison."""

import json
import os
import resource
import subprocess
import sys
import time


def timed(function):
    """Return the result, and the seconds on the wall."""
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def timed_with_cpu(function):
    """Return the result, the seconds on the wall, and the CPU seconds of all threads."""
    began = time.process_time()
    return *timed(function), time.process_time() - began


def peak_gigabytes(usage=None):
    """Return the peak memory in a record of usage, by default this process's."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def best_time(function, repeats=3):
    """Return the result, the first call's seconds, and the least of the later calls'."""
    result, first = timed(function)
    return result, first, min(timed(function)[1] for _ in range(repeats))


def in_new_process(script, *arguments):
    """Return the JSON that `script --measure arguments` prints, with no cache of compiled code."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    command = [sys.executable, script, "--measure", json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=environment))


def report(work, ratio, reach, details):
    verdict = "met" if ratio >= reach else "SHORT"
    print(f"{work}: {ratio:,.2f}x (reach {reach:g}x, {verdict})\n    {details}", flush=True)
