"""Inner products, compared with those of the exact totals."""

import numpy as np
import pytest

from sketch_core import EstimatorError, MismatchError, Sketch
from tests.support.streams import churning, exact_totals, fed, signed_zipf

KEYS = 3000
ZIPF, CHURN = signed_zipf(0, 20_000, KEYS), churning(0, 20_000, KEYS)
FLAT = np.arange(KEYS), np.random.default_rng(0).integers(-100, 101, KEYS)


@pytest.mark.parametrize("estimator", ["auto", "dual", "median"])
@pytest.mark.parametrize("unit", [1, 2**58])
def test_with_no_collisions_the_product_is_that_of_the_signed_totals(estimator, unit):
    one = fed(Sketch(0.001), [("a", 5 * unit), ("a", -2 * unit), ("b", -4 * unit), ("c", 9)])
    other = fed(Sketch(0.001, scale=2), [("a", -7 * unit), ("b", -unit), ("d", 9)])
    found = one.inner_product(other, estimator)
    assert found.low <= found.estimate == (3 * -7 + 4) * unit**2 <= found.high
    assert estimator != "auto" or found.high - found.low <= unit**2 >> 30


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second"),
    [(ZIPF, ZIPF), (FLAT, FLAT), (FLAT, (FLAT[0], -FLAT[1])), (ZIPF, CHURN), (CHURN, CHURN)],
    ids=["Zipf squared", "flat squared", "opposites", "Zipf by churn", "churn squared"],
)
def test_intervals_cover_signed_products_and_are_far_narrower_than_the_proved_ones(first, second):
    ours, theirs = exact_totals(*first), exact_totals(*second)
    truth, covered, narrower = sum(ours[key] * theirs[key] for key in ours), [], []
    for seed in range(200):
        one, other = (Sketch(width=100, depth=5, key_type="int", seed=seed) for _ in range(2))
        one.update(*first)
        other.update(*second)
        found, proved = (one.inner_product(other, name, 0.9) for name in ("auto", "dual"))
        assert proved.low <= truth <= proved.high
        covered.append(found.low <= truth <= found.high)
        narrower.append((proved.high - proved.low) / (found.high - found.low))
    assert 0.9 - 2 * (0.9 * 0.1 / 200) ** 0.5 <= np.mean(covered) < 1
    assert np.median(narrower) > 10


def test_other_hashing_is_rejected_and_so_is_min_on_either_sides_negative_total():
    with pytest.raises(MismatchError, match="seed: 0 and 1"):
        Sketch(0.1).inner_product(Sketch(0.1, seed=1))
    positive, negative = fed(Sketch(0.1), [("a", 3)]), fed(Sketch(0.1), [("a", -1)])
    assert positive.inner_product(positive, "min").estimate == 9
    for pair in (positive, negative), (negative, positive):
        with pytest.raises(EstimatorError):
            Sketch.inner_product(*pair, "min")
