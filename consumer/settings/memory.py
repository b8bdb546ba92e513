"""The memory that a sketch's shards take, and what a worker may have."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sketch_core.worker_api import POOL_FACTOR

from .model import SketchSettings

_SAMPLED_KEY_BYTES = 24  # its hash, its code and its total
_TEXT_KEY_BYTES = 64  # a Python object with about 20 bytes of text
_POOLED_BYTES = 80  # more for a bucket's candidate: the kernel's set, and sorting a span's keys
_SUMS = 6  # of buckets, while spans are asked for: two remembered, and those of one request
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class MemoryEstimate(NamedTuple):
    """In bytes, with every pool and ring full."""

    points: int
    ranges: int
    keys: int
    bucket: int  # 0 with no windows
    buckets: int  # how many a shard keeps

    @property
    def all_time(self) -> int:
        return self.points + self.ranges + self.keys

    @property
    def shard(self) -> int:
        return self.all_time + self.buckets * self.bucket

    def in_all(self, partitions: int) -> int:
        """For a worker that answers, which holds every shard and their merged view."""
        return partitions * self.shard + self.all_time + _SUMS * self.bucket


def estimate_memory(sketch: SketchSettings) -> MemoryEstimate:
    sketch_pair = sketch.new_sketch_pair()
    pooled = POOL_FACTOR * sketch.candidates
    keys = pooled * (8 + _TEXT_KEY_BYTES * (sketch.key_type == "text"))
    keys += sketch.audit_size * _SAMPLED_KEY_BYTES
    points, bucket, buckets = sketch_pair.points.nbytes, 0, 0
    if window := sketch.window_spec():
        bucket, buckets = window.bucket_bytes(sketch_pair) + keys, window.keep
        bucket += pooled * _POOLED_BYTES
    return MemoryEstimate(points, sketch_pair.nbytes - points, keys, bucket, buckets)


def machine_memory() -> int | None:
    """The machine's, or its container's if that is less."""
    limits = []
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=None)
