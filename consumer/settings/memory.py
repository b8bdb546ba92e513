"""Estimates how much memory a sketch's shards need, and finds how much the machine has."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sketch_core.worker_api import POOL_FACTOR

from .model import SketchSettings

_KEY_HASH_BYTES = 8
_SAMPLED_KEY_BYTES = 24  # a key in the audit sample: its sampling hash, key hash and total
_TEXT_KEY_BYTES = 64  # a Python object with about 20 bytes of text
# The extra cost of a time bucket's candidate: the kernel's set, and sorting a time range's keys.
_BUCKET_CANDIDATE_BYTES = 80
# How many sums of buckets can exist at once: two in the cache, and those that one request makes.
_BUCKET_SUMS = 6
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class MemoryEstimate(NamedTuple):
    """The bytes that the parts of one shard take, when its candidate pools and windows are full."""

    points: int  # the point sketch's counters
    ranges: int  # the range sketch's counters
    keys: int  # the candidates and the audit sample
    bucket: int  # one time bucket; 0 without windows
    buckets: int  # not bytes: the number of time buckets that a shard keeps

    @property
    def all_time(self) -> int:
        """The bytes of one shard without its time buckets."""
        return self.points + self.ranges + self.keys

    @property
    def shard(self) -> int:
        """The bytes of one shard with its time buckets."""
        return self.all_time + self.buckets * self.bucket

    def in_all(self, partitions: int) -> int:
        """Return the bytes for a worker that answers queries: every shard, and the merged view."""
        return partitions * self.shard + self.all_time + _BUCKET_SUMS * self.bucket


def estimate_memory(sketch: SketchSettings) -> MemoryEstimate:
    """Estimate the size that one shard of this sketch can grow to."""
    sketch_pair = sketch.new_sketch_pair()
    max_candidates = POOL_FACTOR * sketch.candidates
    candidate_bytes = _KEY_HASH_BYTES
    if sketch.key_type == "text":
        candidate_bytes += _TEXT_KEY_BYTES
    keys = max_candidates * candidate_bytes + sketch.audit_size * _SAMPLED_KEY_BYTES
    points = sketch_pair.points.nbytes
    bucket = 0
    buckets = 0
    if window := sketch.window_spec():
        bucket = window.bucket_bytes(sketch_pair) + keys + max_candidates * _BUCKET_CANDIDATE_BYTES
        buckets = window.keep
    return MemoryEstimate(points, sketch_pair.nbytes - points, keys, bucket, buckets)


def machine_memory() -> int | None:
    """Return the machine's memory in bytes, or the container's limit if lower. None if unknown."""
    limits = []
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=None)
