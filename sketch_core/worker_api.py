"""What the worker (the ksketch package) may use of sketch_core, besides its exported names.

This is not a public interface. An import contract keeps the worker out of every other submodule,
so a name that is not in `__all__` can be changed without looking outside sketch_core.
"""

from . import kernel as _kernel
from .errors import excerpt
from .estimation.estimators import ESTIMATORS, Estimator
from .estimation.sizing import round_epsilon
from .inputs.arrays import (
    KeyType,
    ParsedValues,
    hash_keys,
    key_bytes,
    key_from_hash,
    parse_scaled,
    to_array_or_list,
    to_int64_array,
)
from .inputs.ipv4 import format_address, parse_cidr, parse_ipv4
from .inputs.raw_keys import MAX_RAW_KEY_BYTES, PackedKeys, RawKeys, select_keys
from .inputs.update_buffer import MAX_BUFFERED_UPDATES, UpdateBuffer
from .integers import INT64_MAX, INT64_MIN, MAX_NUMBER_LENGTH, PADDING, Int64s, to_int64
from .parameters import (
    CELL_BYTES,
    DEFAULT_CONFIDENCE,
    MAX_CELLS,
    MAX_SCALE,
    check_int,
    choose_width,
    width_for,
)
from .range_sketch import DEFAULT_RANGE_EPSILON, domain_keys
from .serialization import (
    Count,
    has_snapshot_marker,
    snapshot_checksum,
    snapshot_kind,
    unpack_msgpack,
)
from .shards.bucket_queries import (
    BucketSumCache,
    TimeCoverage,
    TimeRange,
    complete_since,
    covers_time_range,
)
from .shards.shard import (
    MAX_EXPORT_PARTITIONS,
    REVISIONS_PER_REWIND,
    Gap,
    GapCause,
    Shard,
    ShardId,
    StoredExport,
)
from .shards.sketch_pair import SketchPair
from .shards.windows import END_OF_TIME, MAX_KEEP, NO_TIME, Bucket, TumblingWindows, WindowSpec
from .shards.windows_format import (
    BucketId,
    BucketLoader,
    ReferencedBuckets,
    bucket_from_bytes,
    bucket_to_bytes,
)
from .sketch import DEFAULT_EPSILON
from .tracked.heavy_hitters import POOL_FACTOR
from .tracked.ranking import DEFAULT_K, ORDERS, Order

__all__ = [  # noqa: RUF022 - grouped by purpose
    # Settings: the defaults and limits of a sketch, so that a flag is checked as a parameter is.
    "DEFAULT_CONFIDENCE",
    "DEFAULT_EPSILON",
    "DEFAULT_RANGE_EPSILON",
    "MAX_KEEP",
    "MAX_SCALE",
    "check_int",
    "domain_keys",
    # Sizing: from an epsilon to a width and to memory, before anything is allocated.
    "CELL_BYTES",
    "MAX_CELLS",
    "POOL_FACTOR",
    "choose_width",
    "round_epsilon",
    "width_for",
    # Numbers: the worker accepts and rejects the same deltas as `Sketch.update` does.
    "INT64_MAX",
    "INT64_MIN",
    "MAX_NUMBER_LENGTH",
    "PADDING",
    "Int64s",
    "ParsedValues",
    "parse_scaled",
    "to_array_or_list",
    "to_int64",
    "to_int64_array",
    # Keys: from what a record or a query holds to a key hash, and back.
    "KeyType",
    "format_address",
    "hash_keys",
    "key_bytes",
    "key_from_hash",
    "parse_cidr",
    "parse_ipv4",
    # Decoded updates on their way to a shard, with the raw keys that `top` shows.
    "MAX_BUFFERED_UPDATES",
    "MAX_RAW_KEY_BYTES",
    "PackedKeys",
    "RawKeys",
    "UpdateBuffer",
    "select_keys",
    # The kernel's loops that decoding calls directly.
    "KERNEL_IS_COMPILED",
    "parse_numbers",
    "sum_by_sign",
    # Shards: what is counted for one partition, and how far.
    "REVISIONS_PER_REWIND",
    "Gap",
    "GapCause",
    "Shard",
    "ShardId",
    "SketchPair",
    # Time buckets: counting into them, and answering for a time range.
    "END_OF_TIME",
    "NO_TIME",
    "Bucket",
    "BucketSumCache",
    "TimeCoverage",
    "TimeRange",
    "TumblingWindows",
    "WindowSpec",
    "complete_since",
    "covers_time_range",
    # Queries: the choices that a request has.
    "DEFAULT_K",
    "ESTIMATORS",
    "ORDERS",
    "Estimator",
    "Order",
    # Stores: recognising snapshots, keeping buckets outside their shard's snapshot, and exports.
    "MAX_EXPORT_PARTITIONS",
    "BucketId",
    "BucketLoader",
    "ReferencedBuckets",
    "StoredExport",
    "bucket_from_bytes",
    "bucket_to_bytes",
    "has_snapshot_marker",
    "snapshot_checksum",
    "snapshot_kind",
    # Untrusted input: decoding it in bounded memory, validating it, and quoting it in a message.
    "Count",
    "excerpt",
    "unpack_msgpack",
]

KERNEL_IS_COMPILED = _kernel.COMPILED

# These two look their loop up at each call, so that a test which swaps kernels reaches the worker.


def sum_by_sign(deltas: Int64s) -> tuple[int, int]:
    """Return the exact sum of the positive deltas, and that of the negative ones' sizes."""
    return _kernel.sum_by_sign(deltas)


def parse_numbers(values: list[object], scale: int, out: Int64s) -> list[int]:
    """Write each number that has a common form into `out`, times 10**scale.

    Return the indexes of the other values, for the caller to parse. Which forms are common depends
    on the kernel.
    """
    return _kernel.parse_numbers(values, scale, out)
