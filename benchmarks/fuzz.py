"""Any bytes give a result or a clear error, in bounded time and memory: labctl's parsers under mutated input.

python -m benchmarks.fuzz [--seconds T] [--only TARGET] [--seed N] [--large]. Exits with 1 if a parser fails,
and keeps each failing input.
"""

import argparse
import random
import re
import signal
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmarks.fuzz_targets import TARGETS

MOST_SECONDS = 20.0
MOST_GROWTH_MB = 500
LARGE_BYTES = 1_000_000
AWKWARD = [
    *(b"0", b"-1", b"1e308", b"1e-320", b"-0.0", b"1e15", b"0.5", b"nan", b"inf", b"NaN", b"null", b"true"),
    *(b"[]", b"{}", b"[[]]", b"None", b"1+2j", b"90", b"360", b"H", b"RR", b"+", b"-", b"\x00", b"\xff"),
    *(b"", b" ", b"\n", b",", b";", b"\t", b'"', b"#", b"=", b":", b"[", b"]", b"{", b"}", b"(", b"|", b"\\"),
    *(b"9" * 400, b"9" * 5000, "²".encode(), "٣".encode(), "ß".encode(), b'"\\ud800"', b"counts", b"setting"),
]
TOKEN = re.compile(rb"[-+.\w]+")


def mutate(data, samples, rng):
    """Return the data with one flaw, of a kind that disks, editors or people make."""
    start = rng.randrange(len(data) + 1)
    end = min(start + rng.choice((1, 1, 4, 30, 500)), len(data))
    lines = data.splitlines(keepends=True) or [b""]
    tokens = list(TOKEN.finditer(data))
    match rng.randrange(9):
        case 0:
            return data[:start] + rng.randbytes(rng.choice((1, 1, 4))) + data[start + 1 :]
        case 1:
            return data[:start] + data[end:] if rng.random() < 0.7 else data[:start]
        case 2:
            return data[:start] + rng.choice(AWKWARD) + data[start:]
        case 3:
            other = rng.choice(samples)
            return data[:start] + other[rng.randrange(len(other)) :][: rng.choice((10, 100, 10_000))]
        case 4:
            lines.insert(rng.randrange(len(lines)), lines.pop(rng.randrange(len(lines))) * rng.randrange(3))
            return b"".join(lines)
        case 5 if tokens:
            return data.replace(rng.choice(tokens)[0], rng.choice(AWKWARD), 200)
        case _ if tokens:
            token = rng.choice(tokens[: rng.choice((8, len(tokens)))])
            return data[: token.start()] + rng.choice([*AWKWARD, rng.choice(tokens)[0]]) + data[token.end() :]
    return rng.randbytes(50)


def enlarge(data, rng):
    """Repeat a piece of the data up to a megabyte, to show up work that grows faster than the input."""
    start = rng.choice((0, rng.randrange(len(data) + 1)))
    end = start + rng.choice((1, 2, 5, 20, 200))
    piece = rng.choice((data[start:end], data[start:end], rng.choice(AWKWARD))) or b" "
    return data[:start] + piece * (rng.choice((LARGE_BYTES // 10, LARGE_BYTES)) // len(piece)) + data[start:]


class TooSlow(BaseException):
    """No parser can mistake this for an error of its own."""


@contextmanager
def bounded():
    """Limit processor time and the growth of peak memory. Windows has neither measure, and runs without."""
    if sys.platform == "win32":
        yield
        return
    import resource

    def peak_mb():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)

    def interrupt(*_):
        raise TooSlow(f"still at work after {MOST_SECONDS:g} s")

    before_mb = peak_mb()
    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        if peak_mb() - before_mb > MOST_GROWTH_MB:
            raise MemoryError(f"memory grew by {peak_mb() - before_mb:.0f} MB")


def fuzz(name, seconds, rng, folder, large):
    """Feed one parser for this long, and return how many different failures it had."""
    target, path = TARGETS[name], folder / "input"
    for sample in target.samples[:1] + target.samples[-1:]:  # Compiling and importing are not timed.
        path.write_bytes(sample)
        with suppress(*target.errors):
            target.parse(path)
    failures, tried, refused, deadline = set(), 0, 0, time.process_time() + seconds
    while time.process_time() < deadline:
        data = rng.choice(target.samples)
        for _ in range(rng.choice((1, 1, 2, 5))):
            data = mutate(data, target.samples, rng)
        path.write_bytes(data := enlarge(data, rng) if large else data)
        tried += 1
        try:
            with bounded(), warnings.catch_warnings(action="error"):
                target.parse(path)
        except target.errors:
            refused += 1
        except (Exception, TooSlow) as error:
            frames = traceback.extract_tb(error.__traceback__)
            place = [
                each for each in frames if "-packages" not in each.filename and each.name != "interrupt"
            ][-1]
            if (failure := (type(error), place.filename, place.lineno)) not in failures:
                failures.add(failure)
                kept = path.rename(folder / f"{name}-{len(failures)}")
                print(f"  {kept}: {error!r:.150}, in {place.filename}:{place.lineno}")
    print(f"{name:12} {tried:7,} inputs, {refused:7,} refused, {len(failures)} failures", flush=True)
    return len(failures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30.0, help="processor time for each parser")
    parser.add_argument("--only", choices=TARGETS, action="append")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--large", action="store_true", help="blow each input up to a megabyte")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="labctl-fuzz-") as scratch:
        folder = Path(scratch)
        failures = sum(
            fuzz(name, given.seconds, random.Random(given.seed), folder, given.large)
            for name in given.only or TARGETS
        )
        if failures:
            print(f"The inputs were moved to {folder.rename(f'{folder}-failures')}.")
            folder.mkdir()
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
