"""What `auto` promises beyond the accuracy targets, which are in tests/accuracy."""

import numpy as np
import pytest

from sketch_core import ParameterError, RangeSketch, Sketch
from sketch_core.estimation import calibration
from tests.support.streams import exact_totals, fed, short_lived, signed_zipf

KEYS = 20_000
STREAM = signed_zipf(0, 200_000, KEYS)
TOTALS = exact_totals(*STREAM)
TRUTH = np.array([TOTALS[key] for key in range(KEYS)])


def sketch_of(keys, deltas, **parameters):
    sketch = Sketch(**{"width": 2000, "depth": 5, "key_type": "int", **parameters})
    sketch.update(keys, deltas)
    return sketch


def as_lists(found):
    return [part.tolist() for part in (found.estimate, found.low, found.high)]


@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.99, 0.999])
def test_intervals_miss_about_as_often_as_asked_and_no_more(confidence):
    missed = []
    for seed in range(20):
        sketch = sketch_of(*STREAM, seed=seed)
        found = sketch.query(range(KEYS), confidence=confidence)
        missed.append(np.mean((found.low > TRUTH) | (found.high < TRUTH)))
    assert (1 - confidence) / 4 <= np.mean(missed) <= 1 - confidence


@pytest.mark.parametrize("depth", [1, 2, 3, 4, 6, 8])
@pytest.mark.parametrize("churn", [0, 10**4])
def test_intervals_hold_at_every_depth(depth, churn):
    keys, totals = np.arange(6000), np.random.default_rng(0).integers(-999, 1000, 6000)
    coverage = []
    for seed in range(5):
        deltas = np.append(totals + churn, np.full(6000, -churn))
        sketch = sketch_of(np.tile(keys, 2), deltas, width=3000, depth=depth, seed=seed)
        found = sketch.query(keys, confidence=0.8)
        coverage.append(np.mean((found.low <= totals) & (totals <= found.high)))
    assert np.mean(coverage) >= 0.79


@pytest.mark.parametrize("depth", range(1, 9))
def test_every_rule_moves_by_exactly_a_keys_own_total(depth):
    noise = np.random.default_rng(depth).integers(0, 100, (500, depth, 2))
    for rule in calibration._RULES:
        for own in (70, 0), (0, 70), (31, 900):
            moved = calibration.apply_rule(rule, noise + own) - calibration.apply_rule(rule, noise)
            assert set(moved.tolist()) == {own[0] - own[1]}


def test_a_batch_of_any_length_gets_the_answers_of_its_parts():
    sketch, keys = sketch_of(*STREAM), np.arange(150_000) % KEYS
    assert as_lists(sketch.query(keys)) == [
        np.resize(part, len(keys)).tolist() for part in as_lists(sketch.query(range(KEYS)))
    ]


def test_a_higher_confidence_widens_the_interval_around_the_same_estimate():
    sketch = sketch_of(*STREAM)
    low, high = (sketch.query(range(100), confidence=each) for each in (0.8, 0.999))
    assert low.estimate.tolist() == high.estimate.tolist()
    assert sketch.interval_width(0.8) < sketch.interval_width() < sketch.interval_width(0.999)
    assert (high.high - high.low).max() <= sketch.interval_width(0.999)


def test_the_same_counters_give_the_same_answer_however_they_came_about():
    keys, deltas = STREAM
    grown = sketch_of(keys[:9000], deltas[:9000])
    grown.query([1])  # what was learnt of this noise must not outlive it
    grown += sketch_of(keys[:8999:-1], deltas[:8999:-1])
    whole = sketch_of(*STREAM)
    for duplicate in grown, Sketch.from_bytes(whole.to_bytes()):
        assert as_lists(duplicate.query(range(500))) == as_lists(whole.query(range(500)))
    assert as_lists(whole.query([7])) == [[part[7]] for part in as_lists(whole.query(range(9)))]


@pytest.mark.parametrize(("width", "confidence"), [(31, 0.9), (200, 0.999), (10**5, 0.99999)])
def test_where_the_table_cannot_show_its_noise_the_interval_is_the_proved_one(width, confidence):
    sketch = sketch_of(*STREAM, width=width)
    auto, dual = (sketch.query(range(200), name, confidence) for name in ("auto", "dual"))
    assert as_lists(auto) == as_lists(dual)


def test_a_stream_that_falls_is_answered_as_well_as_one_that_rises():
    keys, deltas = short_lived(0, 200_000, KEYS)
    totals, errors = exact_totals(keys, deltas), []
    for sign in (1, -1):
        found = sketch_of(keys, sign * deltas).query(list(totals)).estimate
        errors.append(np.abs(sign * found - list(totals.values())).mean())
    dual = sketch_of(keys, deltas).query(list(totals), "dual").estimate
    assert errors[0] == errors[1] < np.abs(dual - list(totals.values())).mean() / 10


def test_counters_near_their_limit_give_the_same_answers_in_proportion():
    keys, deltas = STREAM
    factor = (2**63 - 1) // int(np.abs(deltas).sum()) * 3 // 2
    small, large = (sketch_of(keys, deltas * times).query(range(300)) for times in (1, factor))
    assert np.abs(np.array(as_lists(large)) / factor - as_lists(small)).max() <= 2

    pairs = list(zip(keys.tolist(), (deltas * factor).tolist(), strict=True))
    found = fed(RangeSketch(0, KEYS, width=100, depth=5), pairs).range(3, 15_001)
    assert found.low <= int(TRUTH[3:15_002].sum()) * factor <= found.high


def test_a_range_in_a_sparse_domain_is_pinned_by_the_nodes_above_its_ends():
    keys = np.random.default_rng(0).integers(0, 2**40, 3000)
    sketch = fed(RangeSketch(0, 2**40 - 1), [(key, 10) for key in keys.tolist()])
    ranges = np.sort(np.random.default_rng(1).integers(0, 2**40, (100, 2))).tolist()
    found = [sketch.range(*ends) for ends in ranges]
    truth = [10 * int(((low <= keys) & (keys <= high)).sum()) for low, high in ranges]
    assert all(f.low <= total <= f.high for f, total in zip(found, truth, strict=True))
    assert sum(each.low == each.high for each in found) >= 90


@pytest.mark.parametrize("confidence", [0, 1, 99, "0.9", float("nan")])
def test_an_impossible_confidence_is_rejected(confidence):
    with pytest.raises(ParameterError, match="confidence must be above 0 and below 1"):
        Sketch().query(["a"], confidence=confidence)


def test_the_suggested_epsilon_is_for_the_asked_confidence_at_this_depth():
    epsilon = sketch_of(*STREAM).epsilon_for(5000, 0.99999)
    rebuilt = sketch_of(*STREAM, width=None, epsilon=epsilon)
    assert 4000 < rebuilt.interval_width(0.99999) / 2 <= 5000


@pytest.mark.parametrize("stream", [STREAM, short_lived(0, 200_000, KEYS)], ids=["Zipf", "churn"])
@pytest.mark.parametrize("times", [0, 0.1, 0.5, 3, 20])
def test_the_suggested_epsilon_reaches_the_wanted_error_and_is_not_wasteful(stream, times):
    now = sketch_of(*stream, width=500, audit_size=1024)
    wanted = int(times * now.interval_width() / 2)
    epsilon = now.epsilon_for(wanted)
    totals = exact_totals(*stream)
    found = sketch_of(*stream, width=None, epsilon=epsilon).query(list(totals))
    assert np.maximum(found.high - found.estimate, found.estimate - found.low).max() <= wanted
    assert np.mean(np.abs(found.estimate - list(totals.values())) <= wanted) >= 0.985
    assert epsilon >= min(0.05, 3 * wanted / now.volume)  # the proved bound asks for a third
