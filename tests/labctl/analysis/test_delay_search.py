"""Peaks, combs and windows in simulated tags whose truth is known, and in measured files."""

import numpy as np
import pytest
from scipy.stats import norm

import labctl
from drivers.tags.engine import Correlator
from drivers.tags.stream import Tags
from labctl.analysis.delays.search import search
from labctl.analysis.delays.tag_files import file_histograms
from labctl.base.errors import InputError
from labctl.records.histograms import empty_histograms
from tests.drivers.tags import writers


def searched(
    peaks,
    *,
    seed=0,
    pairs=2000,
    lone=20_000,
    seconds=0.3,
    period_ps=0,
    jitter_ps=150,
    tick_ps=1,
    range_ns=500,
):
    """`peaks` lists (first channel, second channel, how late the second is in ns)."""
    rng = np.random.default_rng(seed)

    def births(mean):
        times = rng.uniform(0, seconds * 1e12, rng.poisson(mean))
        return times // period_ps * period_ps if period_ps else times

    channels = sorted({channel for peak in peaks for channel in peak[:2]})
    late_ps = dict.fromkeys(channels, 0.0) | {second: 1000 * ns for _, second, ns in reversed(peaks)}
    clicks = [(channel, births(lone) + late_ps[channel]) for channel in channels]
    for first, second, late_ns in peaks:
        born = births(pairs) + late_ps[first]
        clicks += [(first, born), (second, born + 1000 * late_ns)]
    times = np.concatenate([each for _, each in clicks])
    times = (times + rng.normal(0, jitter_ps, len(times))) // tick_ps * tick_ps
    tags = Tags.of(times, np.concatenate([[channel] * len(each) for channel, each in clicks]))
    histograms = empty_histograms(sorted({peak[:2] for peak in peaks}), range_ns, tick_ps, {})
    correlator = Correlator(channels, histograms.bins)
    correlator.add(tags.where(np.argsort(times)))
    histograms.add(correlator, seconds)
    return search(histograms)


@pytest.mark.parametrize(
    ("period_ps", "tick_ps", "jitter_ps"),
    [
        (0, 1, 150),
        (0, 5, 0),
        (0, 125, 400),
        (3125, 1, 150),
        (12_500, 5, 0),
        (13_163.7, 80, 150),
        (100_000, 1, 0),
    ],
)
def test_a_delay_of_37_4_ns_and_the_pumps_rate(period_ps, tick_ps, jitter_ps):
    found = searched([(1, 2, 37.4)], period_ps=period_ps, tick_ps=tick_ps, jitter_ps=jitter_ps)
    assert found.delays_ns == {1: pytest.approx(37.4, abs=0.05), 2: 0}
    assert found.pump_rate_hz == (pytest.approx(1e12 / period_ps, rel=2e-4) if period_ps else None)
    assert round(found.window_ns * 1000) % tick_ps == 0


@pytest.mark.parametrize("period_ps", [0, 12_500])
def test_a_clock_of_2_ns_still_places_the_peak_between_its_ticks(period_ps):
    found = searched([(1, 3, -37.4)], period_ps=period_ps, tick_ps=2000, pairs=5000, range_ns=5000)
    assert found.delays_ns == {1: 0, 3: pytest.approx(37.4, abs=0.05)}
    assert found.window_ns in (4.0, 6.0)
    assert found.pump_rate_hz == (pytest.approx(80e6, rel=1e-4) if period_ps else None)


@pytest.mark.slow
def test_the_stated_error_of_a_peaks_place_is_right():
    findings = [
        searched([(1, 2, 3.3)], seed=seed, pairs=150, lone=3000, seconds=0.002, range_ns=100).pairs[0]
        for seed in range(80)
    ]
    scores = [(each.position_ns - 3.3) / each.position_std_ns for each in findings]
    assert np.std(scores) == pytest.approx(1, abs=0.25)
    assert np.median([each.fwhm_ns for each in findings]) == pytest.approx(2.355 * 0.15 * 2**0.5, rel=0.1)


@pytest.mark.parametrize("period_ps", [0, 12_500])
@pytest.mark.parametrize("lone", [30, 3000, 100_000])
def test_unrelated_light_has_no_peak(period_ps, lone):
    for seed in range(2):
        found = searched([(1, 2, 0.0)], seed=seed, pairs=0, lone=lone, seconds=0.02, period_ps=period_ps)
        assert (found.delays_ns, found.window_ns) == ({}, None)
        assert found.pairs[0].found == ("comb" if period_ps and lone > 30 else "none")


def test_a_faint_comb_is_seen_beside_a_towering_peak():
    found = searched([(1, 2, 200.0)], pairs=30_000, lone=0, seconds=3.0, period_ps=12_500)
    assert found.pump_rate_hz == pytest.approx(80e6, rel=2e-4)


def test_four_detectors_get_delays_that_agree_with_every_pair():
    found = searched([(1, 3, 10.0), (1, 4, -250.5), (2, 3, 10.0), (2, 4, -250.5)], period_ps=12_500)
    assert found.delays_ns == pytest.approx({1: 10.0, 2: 10.0, 3: 0.0, 4: 260.5}, abs=0.03)
    assert found.groups == [[1, 2, 3, 4]]


def test_pairs_that_share_no_channel_stay_apart():
    assert searched([(1, 3, 10.0), (2, 4, 20.0)]).groups == [[1, 3], [2, 4]]


def test_two_peaks_of_like_height_give_no_delay():
    found = searched([(1, 2, 10.0), (1, 2, 30.0)])
    assert (found.pairs[0].found, found.delays_ns) == ("several", {})
    assert sorted(found.rivals_ns[1, 2]) == pytest.approx([10, 30], abs=0.5)


@pytest.mark.parametrize(("lone", "seconds"), [(2000, 1.0), (100_000, 0.002)])
def test_the_window_is_close_to_the_best_for_a_gaussian_peak(lone, seconds):
    found = searched([(1, 2, 5.0)], pairs=5000, lone=lone, seconds=seconds, range_ns=100)

    def merit(width_ns):
        true = 5000 * (2 * norm.cdf(width_ns / 2 / (0.15 * 2**0.5)) - 1)
        return true**2 / (true + 2 * (lone + 5000) ** 2 * width_ns * 1e-9 / seconds)

    assert merit(found.window_ns) > 0.98 * merit(np.linspace(0.1, 5, 500)).max()
    assert found.window_ns < 1.6


@pytest.mark.parametrize(
    ("name", "period_ns"),
    [("hydraharp_t2_320MHz.ptu", 3.125), ("hydraharp_t3_80MHz.ptu", 12.5), ("qutag_80MHz.bin", 12.5)],
)
def test_measured_combs_are_found_and_not_taken_for_peaks(reference_data, name, period_ns):
    found = search(
        file_histograms(reference_data / "tags" / name, 5000, tick_ps=1 if "qutag" in name else None)[0]
    )
    assert 1e9 / found.pump_rate_hz == pytest.approx(period_ns, rel=0.002)
    assert (found.pairs[0].found, found.delays_ns) == ("comb", {})
    if "t3" in name:  # its header has the rate that the device itself measured
        assert found.pump_rate_hz == pytest.approx(80_028_680, rel=1e-5)


def peak_in(path, content, **options):
    path.write_bytes(content)
    return search(file_histograms(path, 200, **options)[0]).pairs[0]


def coarse_t3(tags):
    """Ticks of 512 ps, which do not divide the 12.5 ns between sync pulses."""
    events = (
        (time // 12_500, channel - 1 << 25 | time % 12_500 // 512 << 10)
        for time, channel in zip(tags.times_ps.tolist(), tags.channels.tolist(), strict=True)
    )
    return writers.ptu(
        0x00010307, writers.wrapped(events, 1024, lambda n: [0x7F << 25 | n]), 12.5e-9, 512e-12
    )


@pytest.mark.parametrize(("write", "within_ns"), [(writers.sfifteen, 0.01), (coarse_t3, 0.02)])
def test_times_between_the_ticks_do_not_shift_the_peak(tmp_path, write, within_ns):
    tags = writers.paired_tags(pairs=4000, lone=10, seconds=0.1, delay_ps=100_000)
    assert peak_in(tmp_path / "tags", write(tags)).position_ns == pytest.approx(100, abs=within_ns)


@pytest.mark.parametrize("tick_ps", [81, 80.955])
@pytest.mark.parametrize(
    "write",
    [
        writers.qutag_raw,
        writers.qutag_compressed,
        lambda tags: writers.qutag_text(tags).replace(b"# time [ps], channel\n", b""),
        lambda tags: writers.qutag_text(tags).replace(b"[ps]", b"[81 ps]"),
    ],
    ids=["raw", "compressed", "text", "text with a heading"],
)
def test_a_file_that_does_not_give_its_unit_needs_it_given(tmp_path, write, tick_ps):
    tags = writers.paired_tags(lone=10)
    content = write(Tags.of(tags.times_ps / tick_ps, tags.channels))
    with pytest.raises(InputError, match="--tick-ps 81 for a quTAU"):
        peak_in(tmp_path / "tags", content)
    assert peak_in(tmp_path / "tags", content, tick_ps=tick_ps).position_ns == pytest.approx(37.4, abs=0.03)


@pytest.mark.parametrize(("tick_ps", "words"), [(81, "Leave out"), (0, "above 0"), (np.nan, "above 0")])
def test_a_unit_that_cannot_be_right_is_refused(tmp_path, tick_ps, words):
    with pytest.raises(InputError, match=words):
        peak_in(tmp_path / "tags", writers.multiharp_t2(writers.paired_tags()), tick_ps=tick_ps)


@pytest.mark.parametrize(
    "write", [writers.sfifteen, writers.sfifteen_hexadecimal, writers.multiharp_t2, writers.qutag_text]
)
def test_tags_given_as_counts_are_pointed_to_delays(tmp_path, write):
    (tmp_path / "tags.txt").write_bytes(write(writers.paired_tags()))
    with pytest.raises(InputError, match=r"holds time tags .* labctl delays"):
        labctl.load(tmp_path / "tags.txt")
