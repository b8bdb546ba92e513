"""Grouped sketches that several workers fill through commits, and exact counts by group."""

from collections import Counter, defaultdict

from sketch_core import Sketch
from sketch_core.worker_api import Shard, SketchPair, join_key_parts, split_key_parts

from .shards import add_updates, commit, total_of


def grouped_pair(width=256, max_groups=8, limit=4, candidates=16):
    return SketchPair.with_groups(Sketch(width=width, candidates=candidates), max_groups, limit)


def key_of(group, key):
    return join_key_parts([str(group).encode(), str(key).encode()])


class Workers:
    """Workers that count (group, key, delta, time) updates, each from a partition of its own."""

    def __init__(self, count, sketch_pair, window=None):
        self.totals = [total_of(sketch_pair.empty_copy(), window) for _ in range(count)]
        self.shards = list(map(Shard, self.totals))

    @property
    def sketch_pair(self):
        """All time, in the total of the last worker."""
        return self.totals[-1].all_time

    def add(self, worker, updates):
        joined = [(key_of(group, key), *rest, 0)[:3] for group, key, *rest in updates]
        add_updates(self.shards[worker], joined, worker).live()

    def commit(self, worker):
        shard = self.shards[worker]
        if shard.starts:
            commit(shard, *(other for other in self.shards if other is not shard))

    def count(self, updates, rounds):
        """In each round every worker counts its share, unaware of the others, and then commits."""
        count = len(self.shards)
        for number in range(rounds):
            part = updates[number * len(updates) // rounds : (number + 1) * len(updates) // rounds]
            for worker in range(count):
                self.add(worker, part[worker::count])
            for worker in range(count):
                self.commit(worker)
        return self


def totals_by_group(updates):
    totals = defaultdict(Counter)
    for group, key, delta, *_ in updates:
        totals[str(group)][str(key)] += delta
    return totals


def top_in(sketch_pair, group, k, order="largest"):
    return sketch_pair.top(k, order, "auto", None, str(group).encode())


def keys_of(ranking):
    """The keys of a ranking, without their groups."""
    return [split_key_parts(key.encode())[1].decode() for key in ranking.keys]


def recall(ranking, exact, k, order="largest"):
    """The share of the k best totals that the ranking has. A tie with the kth counts as found."""
    sign = 1 if order == "largest" else -1
    best = sorted((sign * total for total in exact.values()), reverse=True)[:k]
    return sum(sign * exact[key] >= best[-1] for key in keys_of(ranking)) / len(best)
