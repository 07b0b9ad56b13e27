"""tomtag's count of coincidences between two sorted arrays, once for each window."""

import json
import time

import numpy as np
import tomtag
from timing import median_seconds, read_job

job = read_job()
with np.load(job["file"]) as arrays:
    first, windows = arrays["first"], [arrays["second"] - shift for shift in job["shifts_ps"]]


def count(_):
    return [tomtag.count_twofolds(first, each, len(first), len(each), job["half_ps"]) for each in windows]


seconds, counts = median_seconds(count, range(job["repeats"]), time.process_time)
print(json.dumps({"seconds": seconds, "counts": counts[0]}))
