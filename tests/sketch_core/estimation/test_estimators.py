"""The proved bounds, on sketches small enough to err.

Each test also shows that its sketch does err, and the streams of equal heavy keys make the
bounds fail now and then, so that the failure rate is really put to the test.
"""

import math

import numpy as np
import pytest

from ksketch.cli.demo.flights import load_flights
from sketch_core import RangeSketch, Sketch
from sketch_core.estimation.estimators import clamp
from tests.support.streams import churning, exact_totals, signed_zipf, totals_array

KEYS = 2000
WIDTH = 64
EPSILON = math.e / WIDTH
SEEDS = range(30)


def heavy_keys(count):
    """Equal volumes of both signs. Just under 1 / epsilon of them make Markov's bound tight."""

    def stream(seed, _, keys):
        drawn = np.random.default_rng(seed).choice(keys, count, replace=False)
        return drawn, 1000 * (-1) ** np.arange(count)

    return stream


def allowed_failures(estimator, depth):
    if estimator != "median":
        return math.exp(-depth)
    row = 1 / (3 * math.e)
    tail = range(math.ceil(depth / 2), depth + 1)
    return sum(math.comb(depth, k) * row**k * (1 - row) ** (depth - k) for k in tail)


def point_trials(stream, estimator, depth):
    """Pooled over seeds: each key's error as a share of the bound, and whether it was covered."""
    shares, covered = [], []
    for seed in SEEDS:
        keys, deltas = stream(seed, 20_000, KEYS)
        sketch = Sketch(width=WIDTH, depth=depth, key_type="int", seed=seed)
        sketch.update(keys, deltas)
        truth = totals_array(keys, deltas, KEYS)
        found = sketch.query(np.arange(KEYS), estimator)
        volume = np.abs(deltas).sum()
        mass = {"dual": volume, "median": 3 * volume, "min": deltas.sum()}[estimator]
        shares.append((found.estimate - truth) / (EPSILON * mass))
        covered.append((found.low <= truth) & (truth <= found.high))
        assert ((found.low <= found.estimate) & (found.estimate <= found.high)).all()
        assert (found.high - found.low).max() <= 2 * EPSILON * mass
        assert found.confidence <= 1 - allowed_failures(estimator, depth)
    return np.concatenate(shares), np.concatenate(covered)


@pytest.mark.parametrize("depth", [1, 2, 5])
@pytest.mark.parametrize("estimator", ["dual", "median"])
@pytest.mark.parametrize("stream", [signed_zipf, churning])
def test_point_errors_stay_inside_their_bound(stream, estimator, depth):
    shares, covered = point_trials(stream, estimator, depth)
    assert np.mean(shares != 0) > 0.5
    assert np.mean(np.abs(shares) > 1) <= allowed_failures(estimator, depth)
    assert np.mean(~covered) <= allowed_failures(estimator, depth)


@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize(("estimator", "count"), [("dual", 22), ("median", 7)])
def test_point_bounds_fail_no_more_often_than_proved_on_their_worst_stream(estimator, count, depth):
    shares, covered = point_trials(heavy_keys(count), estimator, depth)
    assert 0 < np.mean(np.abs(shares) > 1) <= allowed_failures(estimator, depth)
    assert 0 < np.mean(~covered) <= allowed_failures(estimator, depth)


@pytest.mark.parametrize("confidence", [0.5, 0.9])
@pytest.mark.parametrize(("estimator", "count"), [("dual", 44), ("median", 14)])
def test_a_proved_interval_holds_at_the_confidence_asked_for(estimator, count, confidence):
    missed = []
    for seed in SEEDS:
        keys, deltas = heavy_keys(count)(seed, None, KEYS)
        sketch = Sketch(width=WIDTH, depth=3, key_type="int", seed=seed)
        sketch.update(keys, deltas)
        found, truth = (
            sketch.query(range(KEYS), estimator, confidence),
            totals_array(keys, deltas, KEYS),
        )
        assert found.confidence == confidence
        missed.append((truth < found.low) | (truth > found.high))
    assert np.mean(missed) <= 1 - confidence


@pytest.mark.parametrize(
    ("estimator", "depth", "confidence", "factor"),
    [("dual", 3, 0.999, 10), ("min", 2, 0.75, 2), ("median", 1, 0.8, 5), ("median", 3, 0.972, 10)],
)
def test_another_confidence_moves_markovs_factor(estimator, depth, confidence, factor):
    # A row fails one time in `factor`. Two or three of three do with 3 * 0.01 * 0.9 + 0.001.
    sketch = Sketch(width=1000, depth=depth)
    sketch.update(["k"], [10**6 + 50])
    assert sketch.query(["k"], estimator, confidence).low == 10**6 + 50 - factor * 1000


def test_min_never_undercounts_and_follows_the_net_total():
    shares, covered = point_trials(churning, "min", 2)
    assert shares.min() >= 0
    assert np.mean(shares > 0) > 0.5
    assert np.mean(shares > 1) <= math.exp(-2)
    assert np.mean(~covered) <= math.exp(-2)


@pytest.mark.slow
@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize(
    ("stream", "estimator"),
    [
        (signed_zipf, "dual"),
        (signed_zipf, "median"),
        (churning, "dual"),
        (churning, "median"),
        (churning, "min"),
    ],
)
def test_range_errors_stay_inside_their_bound(stream, estimator, depth):
    levels, width = 14, 256
    errors, beyond, missed = [], [], []
    for seed in range(10):
        keys, deltas = stream(seed, 400_000, 2**levels)
        sketch = RangeSketch(0, 2**levels - 1, width=width, depth=depth, seed=seed)
        sketch.update(keys, deltas)
        below = np.concatenate([[0], totals_array(keys, deltas, 2**levels).cumsum()])
        bound = 2 * math.e / width * levels * np.abs(deltas).sum()
        bound *= 3 if estimator == "median" else 1
        for low, high in np.sort(np.random.default_rng(seed).integers(0, 2**levels, (100, 2))):
            found, truth = sketch.range(low, high, estimator), below[high + 1] - below[low]
            errors.append(found.estimate - truth)
            beyond.append(abs(errors[-1]) > bound)
            missed.append(not found.low <= truth <= found.high)
            assert found.high - found.low <= 2 * sketch.error_bound(estimator) <= 2 * bound
    assert np.mean(np.array(errors) != 0) > 0.5
    assert np.mean(beyond) <= allowed_failures(estimator, depth)
    assert np.mean(missed) <= allowed_failures(estimator, depth)


@pytest.mark.parametrize(("estimator", "count"), [("dual", 11), ("median", 3)])
def test_range_bounds_fail_no_more_often_than_proved_on_their_worst_stream(estimator, count):
    # All keys share one exact node, so only the proved bound limits these two-node ranges.
    missed = []
    for seed in range(40):
        keys, deltas = heavy_keys(count)(seed, None, 2**16)
        sketch = RangeSketch(0, 2**30 - 1, width=WIDTH, depth=1, seed=seed)
        sketch.update(keys, deltas)
        totals = totals_array(keys, deltas, 2**16)
        for low in range(1, 101, 2):
            found = sketch.range(low, low + 1, estimator)
            missed.append(not found.low <= totals[low : low + 2].sum() <= found.high)
    assert 0 < np.mean(missed) <= allowed_failures(estimator, 1)


def test_an_interval_that_misses_the_certain_bounds_does_not_pass_for_an_exact_total():
    below, touching, overlapping, exact, above = (-9, -4), (-9, -3), (-9, 0), (2, 2), (8, 8)
    low, high = np.array([below, touching, overlapping, exact, above]).T
    estimate, low, high = clamp((low, low, high), np.full(5, -3), np.full(5, 7))
    assert estimate.tolist() == [-3, -3, -3, 2, 7]
    assert list(zip(low, high, strict=True)) == [(-3, 7), (-3, 7), (-3, 0), (2, 2), (-3, 7)]


def test_no_wrong_total_of_the_flights_looks_exact_in_a_table_whose_intervals_are_wide():
    _, aircraft, delays = zip(*load_flights(), strict=True)
    sketch = Sketch(0.001)
    sketch.update(aircraft, delays)
    exact = exact_totals(aircraft, delays)
    found = sketch.query(list(exact))
    has_missed = (found.high < list(exact.values())) | (found.low > list(exact.values()))
    assert has_missed.any()
    assert not (has_missed & (found.low == found.high)).any()
