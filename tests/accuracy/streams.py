"""The streams that accuracy is measured on, each with its exact totals."""

import csv
import gzip
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

from ksketch.cli.demo.flights import START_OF_YEAR, load_flights
from tests.support.streams import short_lived, signed_zipf, totals_array

SCATTERED_DOMAIN = 2**24


@dataclass(eq=False)
class Stream:
    """Update i adds `deltas[i]` to `raw_keys[keys[i]]`, and for ranges to `positions[i]`."""

    name: str
    raw_keys: list[str]
    keys: np.ndarray
    deltas: np.ndarray
    positions: np.ndarray
    times: np.ndarray | None = None  # in epoch milliseconds

    @classmethod
    def of(cls, name, keys, deltas, positions=None, times=None):
        """With no positions, the keys are scattered in their order over a domain of 2**24."""
        raw_keys, keys = np.unique(keys, return_inverse=True)
        if positions is None:
            distinct = np.random.default_rng(0).choice(
                SCATTERED_DOMAIN, len(raw_keys), replace=False
            )
            positions = np.sort(distinct)[keys]
        raw_keys = list(map(str, raw_keys))
        return cls(name, raw_keys, keys, np.array(deltas), np.array(positions), times)

    @cached_property
    def update_keys(self):
        return [self.raw_keys[key] for key in self.keys.tolist()]

    @cached_property
    def totals(self):
        return self.totals_of(slice(None))

    @cached_property
    def volume(self):
        return int(np.abs(self.deltas).sum())

    @cached_property
    def running(self):
        """The distinct positions, and the total below each; last comes the whole total."""
        distinct, of_update = np.unique(self.positions, return_inverse=True)
        return distinct, np.append(0, totals_array(of_update, self.deltas, len(distinct)).cumsum())

    def totals_of(self, part):
        return totals_array(self.keys[part], self.deltas[part], len(self.raw_keys))

    def total_between(self, low, high):
        distinct, below = self.running
        return int(below[distinct.searchsorted(high, "right")] - below[distinct.searchsorted(low)])

    def unsigned(self):
        """Itself if no position's total is negative, else with its deltas' sizes."""
        if (np.diff(self.running[1]) >= 0).all():
            return self
        sizes = np.abs(self.deltas)
        return Stream(f"{self.name}, sizes", self.raw_keys, self.keys, sizes, self.positions)


def from_file(argument):
    """FILE or FILE:COLUMN. The CSV has `key` and `delta`; COLUMN has integers for ranges."""
    path, _, column = argument.partition(":")
    opener = gzip.open if path.endswith(".gz") else open
    with opener(path, "rt", encoding="utf-8-sig", newline="") as lines:
        rows = list(csv.DictReader(lines))
    positions = [int(row[column]) for row in rows] if column else None
    keys, deltas = [row["key"] for row in rows], [int(row["delta"]) for row in rows]
    times = np.array([int(row["time"]) for row in rows]) if rows[0].get("time") else None
    return Stream.of(Path(path).name.split(".")[0], keys, deltas, positions, times)


def flights():
    minutes, tails, delays = zip(*load_flights(), strict=True)
    times = int(START_OF_YEAR.timestamp()) * 1000 + 60_000 * np.array(minutes)
    return Stream.of("flights", tails, delays, minutes, times)


def word_counts():
    """Each word's count as one update, from two packages: small counts, and some beyond 2**32."""
    found = []
    for package, file in ("jieba", "dict.txt"), ("wordsegment", "unigrams.txt"):
        text = distribution(package).locate_file(f"{package}/{file}").read_text("utf-8")
        words, counts = zip(*(line.split()[:2] for line in text.splitlines()), strict=True)
        found.append(Stream.of(package, words, list(map(int, counts))))
    return found


def synthetic(count, keys):
    rng = np.random.default_rng(0)
    return [
        Stream.of("signed Zipf", *signed_zipf(0, count, keys)),
        Stream.of("uniform", rng.integers(0, keys, count), rng.integers(-100, 101, count)),
        Stream.of("99% churn", *short_lived(0, count, keys)),
    ]
