"""The audit sample: its exact totals, the measured error, and the count of distinct keys."""

import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import Audit, Sketch, SnapshotError
from tests.support.snapshots import body_of, sealed
from tests.support.streams import exact_totals, fed, signed_zipf

pytestmark = pytest.mark.usefixtures("each_kernel")

updates = st.lists(st.tuples(st.integers(-30, 30), st.integers(-(2**50), 2**50)), max_size=60)


def small(**parameters):
    return Sketch(**{"width": 7, "depth": 2, "key_type": "int", "audit_size": 6, **parameters})


def sample_of(sketch):
    """Each sampled key's total, read as docs/snapshot-format.md says."""
    audit = body_of(sketch.to_bytes())["audit"]
    raw, size = zlib.decompress(audit["totals"]["data"]), audit["totals"]["item_bytes"]
    totals = [p - n for p, n in np.frombuffer(raw, f"<u{size}").reshape(-1, 2).tolist()]
    return dict(zip(np.frombuffer(audit["codes"], "<i8").tolist(), totals, strict=True))


@given(st.lists(updates, max_size=5), st.randoms())
def test_the_sample_is_exact_and_the_same_for_any_split_in_any_order(parts, random):
    pairs = [pair for part in parts for pair in part]
    one_pass, merged = fed(small(), pairs), small()
    random.shuffle(parts)
    for part in parts:
        merged -= fed(small(), [(key, -delta) for key, delta in reversed(part)])
    assert merged.to_bytes() == one_pass.to_bytes()
    totals = exact_totals([key for key, _ in pairs], [delta for _, delta in pairs])
    assert sample_of(one_pass).items() <= totals.items()
    assert len(sample_of(one_pass)) == min(6, len(totals))
    assert len(totals) > 6 or one_pass.distinct_keys == len(totals)


def test_the_audit_is_the_mean_error_and_the_coverage_of_the_sampled_keys():
    keys, deltas = signed_zipf(0, 100_000, 5000)
    sketch = small(width=200, depth=5, audit_size=500)
    sketch.update(keys, deltas)
    totals, sampled = exact_totals(keys, deltas), list(sample_of(sketch))
    truth = np.array([totals[key] for key in sampled])
    for estimator in ("auto", "median"):
        found = sketch.query(sampled, estimator)
        covered = np.mean((found.low <= truth) & (truth <= found.high))
        assert sketch.audit(estimator) == Audit(500, np.abs(found.estimate - truth).mean(), covered)
    assert sketch.audit().mean_absolute_error > 0


def test_distinct_keys_is_unbiased_with_the_spread_of_its_formula():
    ratios = []
    for seed in range(200):
        sketch = small(audit_size=100, seed=seed)
        sketch.update(np.arange(5000), np.zeros(5000, int))
        ratios.append(sketch.distinct_keys / 5000)
    assert np.mean(ratios) == pytest.approx(1, abs=3 * 0.1 / 200**0.5)
    assert np.std(ratios) == pytest.approx(0.1, rel=0.2)


def test_a_sample_that_has_missed_updates_is_given_up():
    audited, plain = fed(small(), [(1, 5)]), small(audit_size=0)
    assert (plain + audited).distinct_keys == (audited + plain).distinct_keys == 1
    fed(plain, [(1, 2)])
    for merged in plain + audited, audited + plain:
        assert (merged.audit(), merged.distinct_keys, merged.audit_size) == (None, None, 0)
    assert (small().audit(), small().distinct_keys) == (None, 0)


def test_samples_of_different_sizes_merge_and_stay_exact():
    pairs = [(key, key + 1) for key in range(100)]
    merged = fed(fed(small(audit_size=3), pairs) + fed(small(audit_size=50), pairs), pairs)
    assert [total == 3 * (key + 1) for key, total in sample_of(merged).items()] == [True] * 3


def test_a_copy_and_a_sketch_less_itself_have_totals_of_their_own():
    sketch = fed(small(), [(1, 5)])
    sketch = Sketch.from_bytes(sketch.to_bytes())
    assert sample_of(fed(sketch.copy(), [(1, 2)])) == {1: 7}
    assert sample_of(sketch) == {1: 5}
    sketch -= sketch
    assert sample_of(sketch) == {1: 0}


@pytest.mark.parametrize("damage", [{"last": 0}, {"size": 1}, {"codes": bytes(16)}, {"codes": b""}])
def test_a_sample_that_does_not_fit_its_sketch_is_rejected(damage):
    body = body_of(fed(small(), [(1, 1), (2, 2)]).to_bytes())
    with pytest.raises(SnapshotError):
        Sketch.from_bytes(sealed(body | {"audit": body["audit"] | damage}))
