"""A bluesky scan point: two simulated motors with no delay, a detector, and a line of JSON per document."""

import json
import tempfile

from bluesky import RunEngine
from bluesky.plans import scan
from ophyd.sim import det, motor1, motor2
from timing import answer, median_seconds, read_job

points = read_job()["points"]
with tempfile.TemporaryFile("w", buffering=1, encoding="utf-8") as journal:
    engine = RunEngine({})
    engine.subscribe(lambda _, document: print(json.dumps(document, default=str), file=journal))
    seconds, _ = median_seconds(lambda n: engine(scan([det], motor1, 0, 9, motor2, 0, 9, n)), [points] * 3)
answer(seconds / points)
