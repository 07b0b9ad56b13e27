"""Check what is asked of a study, and turn it into cases."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from calibration.file import load_calibration
from labctl.base.errors import InputError
from labctl.base.pauli import IDEAL_PORTS
from labctl.bench.description import Bench
from labctl.bench.model import BenchModel
from labctl.designs import DESIGNS, make_design, names_a_file
from labctl.designs.own import DesignFile, design_name
from labctl.inference.tracker import Tracker
from labctl.studies.case import Case, Contender
from labctl.studies.ensembles import parse_ensemble

PAPER_DESIGNS = ("aif", "ahs", "xyz", "urs")

_MOST_SINGLE_PHOTONS = 10**6  # each is a trial, and takes 128 bytes


def plan_cases(
    bench: Bench | None, design: Any, state: Any, photons: Any, runs: Any, seed: int
) -> list[Case]:
    """Return a case for each state and design. Arguments of None take their defaults."""
    if bench:
        if blind_spot := BenchModel(bench).blind_spot:
            raise InputError(f"{blind_spot} A study compares whole states, so give it a bench with a QWP.")
        bench = bench.analysers_alone()  # a study's states are those that reach the analysers
        bench = bench.model_copy(update={"ideal_optics": True})
    contenders = _contenders(design, bench)
    if state is None:
        state = [bench.simulation.state if bench and bench.simulation.state is not None else "bures"]
    ensembles = [parse_ensemble(each, len(bench.arm) if bench else 1) for each in _several_states(state)]
    if not (contenders and ensembles):
        raise InputError("A study needs at least one design and one state.")
    rungs = _rungs(photons, bench)
    runs = whole_number("runs", (100 if bench else 1000) if runs is None else runs, least=2)
    calibration = load_calibration(bench.calibration) if bench and bench.calibration else None
    return [
        Case(contender, states, rungs, runs, seed, bench, calibration)
        for states in {each.label: each for each in ensembles}.values()
        for contender in contenders
    ]


def whole_number(option: str, value: Any, least: int) -> int:
    """Return an option's value as an integer, of which 1e5 is one."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not float(value).is_integer()
        or value < least
    ):
        raise InputError(f"--{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload,no-any-return]


def ladder(lowest: float, highest: int) -> tuple[int, ...]:
    """Return 1, 2 and 5 times the powers of ten from `lowest` on, and `highest` itself."""
    round_numbers = (digit * 10**power for power in range(len(str(highest))) for digit in (1, 2, 5))
    return (*(each for each in round_numbers if lowest <= each < highest / 1.3), highest)


def _rungs(photons: Any, bench: Bench | None) -> tuple[int, ...]:
    least = 100 if bench else 3
    if isinstance(photons, list | tuple | range | np.ndarray) and len(photons):
        rungs = tuple(sorted({whole_number("photons", each, least) for each in photons}))
    else:
        most = whole_number("photons", (100_000 if bench else 1000) if photons is None else photons, least)
        rungs = ladder(max(most / 100, least) if bench else 10, most)
    if not bench and rungs[-1] > _MOST_SINGLE_PHOTONS:
        raise InputError(
            f"--photons: with a new axis for every photon, the most is {_MOST_SINGLE_PHOTONS:,}. "
            "Give a bench file, and the study counts in blocks as labctl run does."
        )
    return rungs


def _several_states(state: Any) -> Sequence[Any]:
    """Tell a list of states from the numbers of one."""
    if isinstance(state, str) or not isinstance(state, list | tuple | np.ndarray):
        return [state]
    with suppress(TypeError, ValueError):
        if not any(isinstance(each, str) for each in state):
            shape = np.asarray(state, dtype=complex).shape
            if shape in ((2, 2), (4, 4)) or (len(shape) == 1 and shape[0]):
                return [state]
    return list(state)


def _contenders(design: Any, bench: Bench | None) -> list[Contender]:
    if design is None:
        design = ("aif", "xyz") if bench else PAPER_DESIGNS
    found: list[Contender] = []
    for each in design if isinstance(design, list | tuple) else [design]:
        if not isinstance(each, str):
            found.append(Contender(design_name(each), each))
        elif names_a_file(each):
            file = DesignFile.read(each)
            found.append(Contender(file.name, file))
        else:
            for name in filter(None, each.lower().replace(" ", "").split(",")):
                names = _suitable_designs(bench) if name == "all" else [name]
                found += [Contender(one, one) for one in names if one not in (old.label for old in found)]
    seen: Counter[str] = Counter()
    for index, contender in enumerate(found):
        seen[contender.label] += 1
        if seen[contender.label] > 1:
            found[index] = Contender(f"{contender.label}-{seen[contender.label]}", contender.design)
    return found


def _suitable_designs(bench: Bench | None) -> list[str]:
    ports = tuple(IDEAL_PORTS[: len(arm.channels)] for arm in bench.arm) if bench else (IDEAL_PORTS,)
    suitable = []
    for name in DESIGNS:
        with suppress(InputError):
            make_design(name, np.random.default_rng(0)).choose(Tracker(ports), 1.0)
            suitable.append(name)
    return suitable
