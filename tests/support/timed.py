"""Streams of (key, delta, time), and what the rule for buckets makes of them."""

import numpy as np

from .rig import messages
from .streams import text_records

MINUTE = 60_000
START = 1_767_225_600_000  # 2026-01-01T00:00:00Z


def minute(number):
    return START + number * MINUTE


def timed_records(seed, count, minutes, lateness=3.0, keys=5000):
    """Time moves on evenly, and a third of the records are late by `lateness` minutes or so."""
    rng = np.random.default_rng(seed)
    late = rng.exponential(lateness, count) * (rng.random(count) < 1 / 3)
    times = np.maximum(np.arange(count) * minutes / count - late, 0) * MINUTE + START
    pairs = text_records(seed, count, keys)
    return [(*pair, int(time)) for pair, time in zip(pairs, times, strict=True)]


def ones(count, start=0):
    """Messages that each add 1 to one key, at one time."""
    return messages([("a", 1, START)] * count, start=start)


def within(records, since, until):
    return [(key, delta) for key, delta, time in records if since <= time < until]


def kept_pairs(records, keep, length=MINUTE):
    """By number, the pairs of the `keep` newest buckets."""
    every = {}
    for key, delta, time in records:
        every.setdefault(time // length, []).append((key, delta))
    return dict(sorted(every.items())[-keep:])


def points_by_bucket(total):
    return {number: total.buckets[number].sketch_pair.points for number in total.time_buckets}
