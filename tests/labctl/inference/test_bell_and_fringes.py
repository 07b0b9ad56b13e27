import itertools
import json

import numpy as np
import pytest
from scipy.optimize import minimize

from labctl.analysis.bell import analyse_bell_test
from labctl.analysis.fringes import analyse_scan
from labctl.base.errors import InputError
from labctl.base.pauli import IDEAL_PORTS, setting_operators
from labctl.base.states import parse_state
from labctl.inference.chsh import TEXTBOOK_SIGNS, find_choices
from labctl.inference.observations import observe

BEST_DEG = (0, 45, 22.5, -22.5)
LEAKY_PORTS = np.array([[0.49, 0.47], [0.7 * 0.51, -0.7 * 0.47]])  # they pass 94 % of the correlation


def bell_design(angles_deg=BEST_DEG, ports=(IDEAL_PORTS, IDEAL_PORTS)):
    """Return the choices, axes and operators that cover all outcomes with these detectors."""
    choices = np.array(list(itertools.product(*(range(4 // len(arm)) for arm in ports))))
    turns = np.radians(2 * np.reshape(angles_deg, (2, 2))[[0, 1], choices % 2] + 180 * (choices // 2))
    axes = np.stack([np.sin(turns), 0 * turns, np.cos(turns)], axis=-1)
    return choices, axes, setting_operators(axes, ports)


def chances(operators, state):
    return (operators @ np.r_[1, parse_state(state, 2)]).clip(0)


@pytest.mark.parametrize("detectors", [(1, 1), (2, 1), (1, 2), (2, 2)])
def test_s_of_a_werner_state_with_any_detectors_times_and_accidentals(detectors):
    choices, axes, operators = bell_design(ports=[IDEAL_PORTS[:count] for count in detectors])
    seconds = np.random.default_rng(1).uniform(1, 3, (len(axes), 1))
    counts = 1e6 * seconds * (chances(operators, "phi+:0.9") + 0.05)
    data = observe(counts, operators, exposure=seconds, background=5e4 * seconds)
    assert find_choices(axes).tolist() == choices.tolist()
    result = analyse_bell_test(data, axes, choices)
    assert result.s == pytest.approx(0.9 * 8**0.5 / 1.2)
    assert result.corrected.s.value == pytest.approx(0.9 * 8**0.5)
    assert result.raw.signs == TEXTBOOK_SIGNS
    assert result.violates
    assert result.warnings == []
    assert json.loads(json.dumps(result.to_dict()))["correlations"] == result.correlations.tolist()


def test_known_unequal_detectors_do_not_change_s():
    choices, axes, operators = bell_design(ports=(LEAKY_PORTS, IDEAL_PORTS))
    counts = 1e8 * chances(operators, "0.9,0,0,0.4")
    ideal = observe(1e8 * chances(bell_design()[2], "0.9,0,0,0.4"), bell_design()[2])
    leaky = analyse_bell_test(observe(counts, operators), axes, choices)
    offset = -0.02 * 2 * 0.5**0.5 * (0.81 - 0.16) / 0.97  # the leak's bias times <b> + <b'>, at a alone
    assert leaky.s == pytest.approx(0.94 * analyse_bell_test(ideal, axes, choices).s + offset)
    assert leaky.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize(("detectors", "signs"), [(2, TEXTBOOK_SIGNS), (1, None)])
def test_the_interval_covers_and_a_product_state_does_not_violate(detectors, signs):
    rng, ports = np.random.default_rng(2), [IDEAL_PORTS[:detectors]] * 2

    def runs(angles_deg, state):
        choices, axes, operators = bell_design(angles_deg, ports)
        means = 300 * chances(operators, state)
        counted = (observe(rng.poisson(means), operators) for _ in range(600))
        return [analyse_bell_test(data, axes, choices, signs=signs) for data in counted]

    entangled = runs(BEST_DEG, "phi+:0.9")
    assert 0.93 <= np.mean([each.raw.s.low <= 0.9 * 8**0.5 <= each.raw.s.high for each in entangled]) <= 0.97
    assert np.std([each.s for each in entangled]) == pytest.approx(entangled[0].s_std, rel=0.12)
    assert np.mean([bool(each.warnings) for each in entangled]) < 0.02
    product = runs((0, 45, 0, 0), "HH")  # S is exactly 2, with either of two patterns of signs
    assert np.mean([each.violates for each in product]) < 0.01
    assert np.mean([each.raw.s.low > 2 for each in product]) < 0.04


def test_a_drifting_source_and_missing_settings_are_pointed_out():
    choices, axes, operators = bell_design(ports=[IDEAL_PORTS[:1]] * 2)
    counts = 1e4 * chances(operators, "phi+") * np.linspace(1, 0.7, 16)[:, None]
    assert "drifting source" in analyse_bell_test(observe(counts, operators), axes, choices).warnings[0]
    with pytest.raises(InputError, match="only 15 were counted"):
        analyse_bell_test(observe(counts[1:], operators[1:]), axes[1:], choices[1:])
    with pytest.raises(InputError, match="No pairs"):
        analyse_bell_test(observe(0 * counts, operators), axes, choices)


ANGLES_DEG = np.arange(0.0, 180, 10)


def fringe_means(mean, visibility, maximum_deg, period_deg=180):
    return mean * (1 + visibility * np.cos(2 * np.pi * (ANGLES_DEG - maximum_deg) / period_deg))


def scan(counts, element="polarizer", **details):
    counts = np.reshape(counts, (-1, 1))
    return analyse_scan(observe(counts, np.zeros((len(counts), 1, 4)), **details), ANGLES_DEG, element)


@pytest.mark.parametrize(("element", "period_deg"), [("polarizer", 180), ("hwp", 90)])
def test_a_fringe_is_the_poisson_fit_that_scipy_finds(element, period_deg):
    rng = np.random.default_rng(3)
    seconds = rng.uniform(0.5, 2, 18)
    counts = rng.poisson(seconds * (fringe_means(40, 0.8, 61, period_deg) + 6))
    (fringe,) = scan(counts, element, exposure=seconds[:, None], background=6 * seconds[:, None]).fringes
    for fit, dark_hz in ((fringe.raw, 0), (fringe.corrected, 6)):

        def cost(values, dark_hz=dark_hz):
            means = seconds * (fringe_means(*values, period_deg) + dark_hz)
            return (means - counts * np.log(means)).sum()

        best = minimize(cost, (40, 0.7, 60), method="Nelder-Mead", tol=1e-9).x
        assert (fit.mean, fit.visibility.value, fit.maximum_deg) == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("visibility", "accidentals"), [(0.0, 0), (0.995, 0), (1.0, 30)])
def test_the_visibility_interval_covers_at_both_ends(visibility, accidentals):
    rng, covered = np.random.default_rng(4), []
    for maximum_deg in rng.uniform(0, 180, 60):
        counts = rng.poisson(fringe_means(500, visibility, maximum_deg) + accidentals)
        (fringe,) = scan(counts, background=accidentals).fringes
        found = (fringe.corrected or fringe.raw).visibility
        covered.append(found.low <= visibility <= found.high)
        assert 0 <= found.low <= found.value <= found.high <= 1
        assert 0 < found.high - found.low < 6 * found.std
    assert np.mean(covered) > 0.88


def test_a_meters_fringe_has_the_errors_of_least_squares():
    (fringe,) = scan(fringe_means(2e-6, 0.5, 10), variance=1e-8**2).fringes
    assert (fringe.visibility, fringe.maximum_deg) == pytest.approx((0.5, 10), rel=1e-5)
    assert fringe.visibility_std == pytest.approx(0.005 * np.sqrt((2 + 0.5**2) / 18), rel=1e-3)
    assert fringe.raw.maximum_std_deg == pytest.approx(np.degrees(0.01 * np.sqrt(2 / 18)) / 2, rel=1e-3)


def test_the_wrong_period_and_a_flat_fringe_get_warnings():
    assert "Poor fit" in scan(fringe_means(500, 0.9, 0), "hwp").warnings[0]
    assert "may be flat" in scan(fringe_means(500, 0.0, 0)).warnings[0]
    assert scan(fringe_means(500, 1.0, 0).round()).warnings == []


def test_each_port_and_fixed_setting_has_its_fringe_and_an_unfinished_one_is_left_out():
    counts = np.column_stack([fringe_means(100, 0.9, 0), fringe_means(70, 0.8, 90)])
    data = observe(np.vstack([counts, counts[:2]]), np.zeros((20, 2, 16)))
    angles_deg = np.r_[ANGLES_DEG, 0, 10]
    result = analyse_scan(data, angles_deg, "polarizer", fixed=[*"H" * 18, *"DD"], ports=("tt", "tr"))
    found = [(each["port"], each["visibility"], each["maximum_deg"]) for each in result.to_dict()["fringes"]]
    assert found == [
        ("tt", pytest.approx(0.9), pytest.approx(0, abs=1e-3)),
        ("tr", *map(pytest.approx, (0.8, 90))),
    ]
    assert "The fringe for D at port tt needs three angles" in result.warnings[0]
