"""The heaviest CIDR blocks, against exact counts."""

from collections import Counter
from ipaddress import IPv4Address, IPv4Network

import numpy as np
import pytest

from sketch_core import RangeSketch
from sketch_core.sketch_state import range_state
from sketch_core.worker_api import top_blocks

DOMAINS = {
    "all addresses": (0, 2**32 - 1),
    "unaligned": (int(IPv4Address("10.3.7.77")), int(IPv4Address("13.200.0.9"))),
    "aligned to /24": (int(IPv4Address("10.0.1.0")), int(IPv4Address("10.250.0.255"))),
    "only an exact level": (int(IPv4Address("10.0.0.201")), int(IPv4Address("10.0.2.3"))),
}
SIGNS = {"largest": 1, "smallest": -1}


def signed_stream(seed, domain, count):
    """Heavy-tailed deltas of both signs, for addresses in clusters and at the domain's ends."""
    rng = np.random.default_rng(seed)
    low, high = domain
    centres = np.append(rng.integers(low, high, count // 5, endpoint=True), domain)
    addresses = (rng.choice(centres, count) + rng.integers(-200, 200, count)).clip(low, high)
    sizes = np.ceil(100 * rng.pareto(0.8, count)).astype(np.int64)
    return np.append(addresses, domain), np.append(sizes * rng.choice([1, -1], count), [7, -9])


def sketch_of(addresses, deltas, domain=(0, 2**32 - 1), **settings):
    sketch = RangeSketch(*domain, key_type="ipv4", **settings)
    sketch.update(addresses, deltas)
    return sketch


def exact_blocks(addresses, deltas, prefix):
    totals = Counter()
    for address, delta in zip(addresses.tolist(), deltas.tolist(), strict=True):
        totals[address >> (32 - prefix) << (32 - prefix)] += delta
    return {f"{IPv4Address(first)}/{prefix}": total for first, total in totals.items()}


def best_first(totals, order):
    return sorted(totals, key=lambda block: (-SIGNS[order] * totals[block], IPv4Network(block)))


@pytest.mark.parametrize("domain", DOMAINS.values(), ids=DOMAINS)
def test_a_sparse_stream_gives_just_the_blocks_that_it_has_with_their_exact_totals(domain):
    stream = signed_stream(1, domain, 20)
    sketch = sketch_of(*stream, domain)
    for prefix in (0, 1, 8, 13, 14, 19, 24, 31, 32):
        totals = exact_blocks(*stream, prefix)
        for order in SIGNS:
            ranking = top_blocks(sketch, prefix, 30, order, "dual")
            assert ranking.keys == best_first(totals, order)
            assert ranking.estimate.tolist() == [totals[block] for block in ranking.keys]
            assert ranking.unranked_bound is None


@pytest.mark.parametrize("domain", list(DOMAINS.values())[:2], ids=list(DOMAINS)[:2])
def test_the_leaders_of_a_crowded_sketch_are_found_and_estimated_as_ranges(domain):
    stream = signed_stream(2, domain, 20_000)
    sketch = sketch_of(*stream, domain)
    for prefix, order in [(12, "smallest"), (16, "largest"), (24, "smallest"), (30, "largest")]:
        ranking = top_blocks(sketch, prefix, 5, order, confidence=0.9)
        assert ranking.keys == best_first(exact_blocks(*stream, prefix), order)[:5]
        for index, block in enumerate(ranking.keys):
            total = sketch.range(block, confidence=0.9)
            found = (ranking.estimate[index], ranking.low[index], ranking.high[index])
            assert found == (total.estimate, total.low, total.high)


@pytest.mark.parametrize("domain", DOMAINS.values(), ids=DOMAINS)
@pytest.mark.parametrize("signed", [True, False])
def test_no_block_that_is_left_out_is_beyond_the_bound(domain, signed, monkeypatch):
    # With no spare blocks, every block that was considered is in the list.
    monkeypatch.setattr(range_state, "_SPARE_BLOCKS", 0)
    monkeypatch.setattr(range_state, "_BEAM_WIDTH", 2)
    bounds = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        addresses, deltas = signed_stream(seed, domain, int(rng.choice([10, 60, 400])))
        deltas = deltas if signed else np.abs(deltas)
        sketch = sketch_of(addresses, deltas, domain, width=int(rng.choice([8, 300])), depth=3)
        prefix = int(rng.integers(4, 33))
        totals = exact_blocks(addresses, deltas, prefix)
        for order, sign in SIGNS.items():
            ranking = top_blocks(sketch, prefix, 3, order, "median")
            others = [sign * totals[block] for block in totals.keys() - set(ranking.keys)]
            if ranking.unranked_bound is None:
                listed = [sign * totals.get(block, 0) for block in ranking.keys]
                assert all(other <= min(listed) for other in others)
            else:
                assert all(other <= sign * ranking.unranked_bound for other in others)
                bounds.append(ranking.unranked_bound)
    assert any(bounds) or sketch.high - sketch.low < 1000


def test_a_block_across_two_discarded_nodes_is_within_the_bound(monkeypatch):
    monkeypatch.setattr(range_state, "_BEAM_WIDTH", 0)
    # Nodes of all hashed levels meet at 10.0.8.128, so 10.0.8.0/24 has one address on each side.
    addresses = ["10.0.8.1", "10.0.8.200", "10.90.0.1"]
    sketch = sketch_of(addresses, [60, 60, 100], ("10.0.0.128", "10.255.0.0"), width=8192, depth=1)
    assert sketch.range("10.0.8.0/24").estimate == 120
    ranking = top_blocks(sketch, 24, 1, "largest")
    assert (ranking.keys, ranking.unranked_bound) == (["10.90.0.0/24"], 120)


def test_a_block_whose_neighbour_cancels_it_is_found():
    sketch = sketch_of(["10.0.0.1", "10.0.1.1", "99.0.0.1"], [2**62, -(2**62), 5])
    assert top_blocks(sketch, 24, 1, "largest").keys == ["10.0.0.0/24"]
    assert top_blocks(sketch, 24, 1, "smallest").estimate.tolist() == [-(2**62)]
    assert top_blocks(sketch, 8, 9, "largest").estimate.tolist() == [5, 0]


@pytest.mark.parametrize("prefix", [0, 24])
def test_an_empty_sketch_has_no_blocks(prefix):
    ranking = top_blocks(RangeSketch(key_type="ipv4"), prefix, 10, "largest")
    assert (ranking.keys, ranking.unranked_bound) == ([], None)
