import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import links, main_flow

import nettimer_py as nt
from nettimer_py.capacity import nettimer as published
from nettimer_py.simulator.path import Link
from nettimer_py.simulator.traffic import Transfer, tcp_transfer, udp_probes


def best(received, sent, **options):
    received, sent = np.array(received, float), np.array(sent, float)
    return received[np.nanargmax(published.score(received, sent, **options).f)]


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.floats(1e5, 1e8) | st.sampled_from([1e6, 1.05e6, 1.1e6]), min_size=1, max_size=80),
    st.floats(0.01, 1),
)
def test_fast_density_is_the_direct_formula(rates, width):
    def kernel(t):
        return 1 + t if t <= 0 else 1 - t

    direct = [
        sum(kernel((x - xi) / (width * x)) for xi in rates if abs(x - xi) <= width * x) / len(rates)
        for x in rates
    ]
    assert published.density(np.array(rates), width) == pytest.approx(direct, abs=1e-7)


def test_a_lone_sample_does_not_get_the_top_density():
    d = published.density(np.array([1e6, 1.01e6, 1.02e6, 9e6]))
    assert d[3] == pytest.approx(0.25)
    assert d.argmax() == 1


def test_each_stage_by_its_equation():
    x, s = np.array([1e3, 1e6, 1e9]), np.array([1e6, np.nan, np.inf])
    assert published.sent_ratio(x, s) == pytest.approx([0.5, 0, 1])
    assert published.received_ratio(x) == pytest.approx([0, 0.5, 1])
    assert published.received_ratio(np.array([5e6, 5e6])).tolist() == [1, 1]
    assert published.below_line(x, np.array([1e3, 1e5, np.nan])).tolist() == [True, False, True]
    f = published.compose(np.array([0.1, 0.2]), np.array([0.5, 0]), np.array([0, 1.0]))
    assert f == pytest.approx([0.4 * 0.5 + 0.3 * 0.5, 0.4 + 0.3])


def test_case_a_needs_no_filter():
    assert best([1e7] * 5, [1e9] * 5) == 1e7


def test_case_b_pairs_that_cross_traffic_split_are_outvoted():
    slow = np.random.default_rng(1).uniform(1e6, 8e6, 60)
    assert best([*slow, *[1e7] * 20], [1e9] * 80) == 1e7


def test_case_c_pairs_that_arrive_faster_than_sent_are_cut():
    received, sent = [*[4e7] * 60, *[1e7] * 10], [*[2e7] * 60, *[1e9] * 10]
    assert best(received, sent) == 1e7
    assert best(received, [math.nan] * 70) == 4e7  # the cut needs sent times


def test_case_d_pairs_sent_too_slowly_lose_although_they_are_denser():
    received, sent = [*[1e5] * 60, *[1e7] * 20], [*[1e5] * 60, *[1e9] * 20]
    assert best(received, sent) == 1e7
    assert best(received, sent, weights=(1, 0, 0)) == 1e5


def test_the_four_cases_on_a_simulated_path(save):
    """Pairs sent at once and far apart, through cross traffic at and after the narrow link."""
    plan = [(n * 0.05 + k * (0.004 if n % 2 else 0), 1500, 64) for n in range(400) for k in (0, 1)]
    path = [Link(1e8), Link(2e7, cross_load=0.3), Link(1e7, cross_load=0.3), Link(15e6, 0, 0.3)]
    taps = udp_probes(path, plan)
    ends = {"sender": save(taps[0]), "receiver": save(taps[-1])}
    pairs = nt.samples(**ends)
    at_once = pairs[np.isinf(pairs["sent_bps"])]["received_bps"]
    assert np.isclose(at_once, 1e7, rtol=1e-4).any()
    assert (at_once < 8e6).any() and (at_once > 12e6).any()
    assert pairs["f"].isna().any() and np.isclose(pairs["sent_bps"], 3e6).any()
    assert main_flow(**ends, method="nettimer")["capacity_bps"] == pytest.approx(1e7, rel=0.03)


def test_samples_show_the_scores_behind_the_estimate(save):
    capture = save(tcp_transfer(links(load=0.4))[0])
    options = {"window": 50, "kernel_width": 0.05, "weights": (0.5, 0.1, 0.4)}
    window = nt.samples(capture, **options).tail(50)
    row = main_flow(capture, method="nettimer", **options)
    assert row["samples"] == 50
    assert row["capacity_bps"] == window["received_bps"][window["f"].idxmax()]
    kept = window.dropna(subset="f")
    assert list(kept["d"]) == pytest.approx(published.density(kept["received_bps"].values, 0.05))
    f = 0.5 * kept["d"] / kept["d"].max() + 0.1 * kept["p"] + 0.4 * kept["r"]
    assert list(kept["f"]) == pytest.approx(list(f))


@pytest.mark.parametrize("after_bps", [4e6, 25e6])
def test_a_small_window_follows_a_step_sooner_than_a_large_one(save, after_bps):
    capture = save(tcp_transfer(links(step=(1.0, after_bps)), Transfer(segments=2500))[-1])

    def follows_at(window):
        line = nt.timeline(capture, method="nettimer", window=window, step=5)
        assert line["capacity_bps"].iloc[0] == pytest.approx(10e6, rel=0.001)
        assert line["capacity_bps"].iloc[-1] == pytest.approx(after_bps, rel=0.001)
        return line["time"][np.isclose(line["capacity_bps"], after_bps, rtol=0.01)].min()

    assert follows_at(20) < follows_at(100) < follows_at(600)


@pytest.mark.parametrize("window", [30, 3000])
def test_each_timeline_row_is_the_filter_over_the_last_pairs(save, window):
    """The flow is long enough to come in several blocks."""
    capture = save(tcp_transfer(links(load=0.5), Transfer(segments=5000))[-1])
    received = nt.samples(capture)["received_bps"].values
    ends = [*range(250, len(received), 250), len(received)]
    expected = [best(w, w * np.nan) for w in (received[max(e - window, 0) : e] for e in ends)]
    line = nt.timeline(capture, method="nettimer", window=window, step=250)
    assert list(line["capacity_bps"]) == expected
    assert main_flow(capture, method="nettimer", window=window)["capacity_bps"] == expected[-1]


@pytest.mark.parametrize("vantage", [0, -1])
@pytest.mark.parametrize(("window", "step"), [(40, 1), (40, 7), (30, 45), (120, 100)])
def test_the_sliding_filter_is_the_equations_on_each_window(save, vantage, window, step):
    capture = save(tcp_transfer(links(load=0.5), Transfer(segments=300))[vantage])
    pairs, line = (
        nt.samples(capture),
        nt.timeline(capture, method="nettimer", window=window, step=step),
    )
    assert len(line) >= len(pairs) // step - 6
    for row in line.itertuples():
        own = pairs[pairs["time"] <= row.time][-window:]
        received, sent = own["received_bps"].to_numpy(), own["sent_bps"].to_numpy()
        scores = published.score(received, sent).f
        own_scores = scores[received == row.capacity_bps]  # some of that rate may have been cut
        assert np.nanmax(own_scores) == pytest.approx(np.nanmax(scores))
