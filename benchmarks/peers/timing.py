"""The stopwatch of labctl and its peers alike. A peer gets its job on standard input, as JSON."""

import json
import statistics
import sys
import time


def median_seconds(work, cases, clock=time.perf_counter):
    """Return the median time of `work` over the cases, after one call to warm up, and what it returned."""
    work(cases[0])
    seconds, answers = [], []
    for case in cases:
        began_s = clock()
        answers.append(work(case))
        seconds.append(clock() - began_s)
    return statistics.median(seconds), answers


def read_job():
    return json.load(sys.stdin)


def answer(seconds, rhos=()):
    """Print the result as the last line, since some peers print lines of their own."""
    print("\n" + json.dumps({"seconds": seconds, "rhos": [[r.real.tolist(), r.imag.tolist()] for r in rhos]}))
