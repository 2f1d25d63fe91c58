"""Measuring, and printing one row of a comparison."""

import time


def timed(function):
    """Return the result, and the seconds on the wall."""
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def best_time(function, repeats=3):
    """Return the result, the first call's seconds, and the least of the later calls'."""
    result, first = timed(function)
    return result, first, min(timed(function)[1] for _ in range(repeats))


def report(work, ratio, reach, details):
    verdict = "met" if ratio >= reach else "SHORT"
    print(f"{work}: {ratio:,.2f}x (reach {reach:g}x, {verdict})\n    {details}", flush=True)
