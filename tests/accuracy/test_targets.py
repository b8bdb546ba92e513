"""The targets of `make accuracy`, on the shipped flights and on smaller synthetic streams."""

from functools import cache

import pytest

from . import streams, trials
from .trials import LOADS, pooled

pytestmark = pytest.mark.slow

NAMES = "flights", "signed Zipf", "uniform", "99% churn"
each_stream = pytest.mark.parametrize("name", NAMES)
each_load = pytest.mark.parametrize("load", LOADS)


@cache
def stream(name):
    if name == "flights":
        return streams.flights()
    return {each.name: each for each in streams.synthetic(60_000, 12_000)}[name]


@each_stream
@each_load
def test_points_are_covered_by_narrow_intervals_and_auto_is_as_good_as_the_best(name, load):
    found = pooled(trials.points, 30, stream(name), load)
    assert min(found["covered"], found["heaviest covered"]) >= 0.985
    assert 10 * found["width"] <= found["textbook"]
    assert found["auto"] <= 1.05 * min(found["dual"], found["median"], found["min"])
    assert found["audit"] == pytest.approx(found["auto"], rel=0.25)
    assert found["distinct off"] <= 2 / 4096**0.5
    assert found["dual"] > 0


@each_stream
@each_load
def test_the_same_bytes_buy_over_three_times_the_columns_of_64_bit_cells(name, load):
    found = pooled(trials.points_within_budget, 5, stream(name), load)
    assert found["cell bytes"] <= 5
    assert found["covered"] >= 0.985
    assert found["auto"] <= pooled(trials.points, 5, stream(name), load)["auto"] / 1.7


@each_stream
@pytest.mark.parametrize("load", [8, 64])
def test_ranges_are_covered_by_narrow_intervals_and_auto_is_better_than_the_others(name, load):
    found = pooled(trials.ranges, 6, stream(name), load, 150)
    assert found["covered"] >= 0.985
    assert 10 * found["width"] <= found["textbook"]
    assert found["auto"] < min(found["dual"], found["median"])


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {}) for name in NAMES),
        ("flights", {"candidates": 256}),
        ("signed Zipf", {"candidates": 20}),
    ],
    ids=str,
)
@pytest.mark.parametrize("sharing", ["1 shard", "4 by key", "4 round-robin"])
def test_the_top_20_are_found_at_both_ends(name, changes, sharing):
    shards = trials.partitionings(stream(name))[sharing]
    found = pooled(trials.top, 2, stream(name), shards, changes)
    assert min(found["largest"], found["smallest"]) >= 0.95


@each_stream
def test_quantiles_are_within_one_percent_in_rank_and_inside_their_bounds(name):
    found = trials.quantiles(stream(name).unsigned(), seed=0)
    assert found["rank error"] <= 0.01
    assert found["covered"] == 1
