"""What the benchmarks share: simulated benches, random states and the table that they print."""

import functools
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import unitary_group

from labctl.base.arrays import Floats
from labctl.base.pauli import bloch_from_rho, rho_from_bloch
from labctl.base.states import parse_state
from labctl.bench.description import Bench
from labctl.designs.urs import random_axes
from labctl.inference import posterior


def ideal_bench(arms: int = 1, detectors: int = 2, **simulation: Any) -> Bench:
    """Return a perfect bench whose mounts move together. The keywords are `[simulation]` keys.

    Unless they give an arm flaws, it is declared to be ideal.
    """
    ports = ("transmitted", "reflected")[:detectors]
    tables = [
        {plate: {"driver": "elliptec", "port": f"{plate}{arm}"} for plate in ("qwp", "hwp")}
        | {port: 2 * arm + index + 1 for index, port in enumerate(ports)}
        for arm in range(arms)
    ]
    counter = {"driver": "tdc1", "port": "counter"} if arms <= 2 else {"driver": "swabian", "serial": "1"}
    counter["window_ns"] = 1e-3
    keys = {"arm": tables, "counter": counter, "simulation": simulation}
    return Bench.model_validate(keys | {"ideal_optics": "arm" not in simulation})


def bures_state(rng: np.random.Generator) -> Floats:
    """Draw a Bloch vector from the Bures distribution, uniform on a hemisphere in four dimensions."""
    point = rng.standard_normal(4)
    return point[:3] / np.linalg.norm(point)


def state_of_radius(rng: np.random.Generator, radius: float) -> Floats:
    """Draw a Bloch vector of that length, in a random direction."""
    return radius * random_axes(rng)


def turned_bell_state(rng: np.random.Generator) -> Floats:
    """Draw a Bell state of visibility 0.99 in random local frames."""
    turn = np.kron(*unitary_group.rvs(2, size=2, random_state=rng))
    return bloch_from_rho(turn @ rho_from_bloch(parse_state("phi+:0.99", 2)) @ turn.conj().T)


def full_rank_pair(rng: np.random.Generator) -> Floats:
    """Draw from the Hilbert-Schmidt distribution."""
    root = rng.standard_normal((4, 4)) + 1j * rng.standard_normal((4, 4))
    return bloch_from_rho(root @ root.conj().T / np.vdot(root, root))


def rng_for(*labels: object) -> np.random.Generator:
    """Return the generator of one case, so that its figures do not depend on which others are run."""
    return np.random.default_rng([zlib.crc32(str(label).encode()) for label in labels])


def on_all_cores(function: Callable[..., Any], cases: Iterable[Sequence[Any]]) -> Iterator[Any]:
    """Call a function with the arguments of each case, and yield its results in their order."""
    return _workers().map(function, *zip(*cases, strict=True))


@functools.cache
def _workers() -> ProcessPoolExecutor:
    """The processes are kept, since each takes a while to load the compiled kernels."""
    return ProcessPoolExecutor()


def mean_and_error(values: ArrayLike, form: str = ".3g") -> str:
    """Write a mean with its standard error."""
    values = np.asarray(values, dtype=float)
    return f"{values.mean():{form}} ± {values.std(ddof=1) / np.sqrt(len(values)):.2g}"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def use_fewer_draws() -> None:
    """Make each posterior a tenth as long, which is quicker and makes the ends of an interval noisier."""
    posterior.DRAWS = 400
