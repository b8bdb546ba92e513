"""All that the worker may use of sketch_core, besides its public names."""

from . import kernel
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
from .inputs.update_buffer import (
    MAX_BUFFERED_UPDATES,
    MAX_RAW_KEY_BYTES,
    PackedKeys,
    RawKeys,
    UpdateBuffer,
    select_keys,
)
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
from .shards.shard import (
    MAX_EXPORT_PARTITIONS,
    REVISIONS_PER_RESET,
    Gap,
    GapCause,
    Shard,
    ShardId,
    StoredExport,
)
from .shards.sketch_pair import SketchPair
from .shards.windows import (
    END_OF_TIME,
    MAX_KEEP,
    NO_TIME,
    Bucket,
    BucketSumCache,
    TimeCoverage,
    TimeRange,
    TumblingWindows,
    WindowSpec,
    complete_since,
    covers_time_range,
)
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

__all__ = [
    "CELL_BYTES",
    "DEFAULT_CONFIDENCE",
    "DEFAULT_EPSILON",
    "DEFAULT_K",
    "DEFAULT_RANGE_EPSILON",
    "END_OF_TIME",
    "ESTIMATORS",
    "INT64_MAX",
    "INT64_MIN",
    "MAX_BUFFERED_UPDATES",
    "MAX_CELLS",
    "MAX_EXPORT_PARTITIONS",
    "MAX_KEEP",
    "MAX_NUMBER_LENGTH",
    "MAX_RAW_KEY_BYTES",
    "MAX_SCALE",
    "NO_TIME",
    "ORDERS",
    "PADDING",
    "POOL_FACTOR",
    "REVISIONS_PER_RESET",
    "Bucket",
    "BucketId",
    "BucketLoader",
    "BucketSumCache",
    "Count",
    "Estimator",
    "Gap",
    "GapCause",
    "Int64s",
    "KeyType",
    "Order",
    "PackedKeys",
    "ParsedValues",
    "RawKeys",
    "ReferencedBuckets",
    "Shard",
    "ShardId",
    "SketchPair",
    "StoredExport",
    "TimeCoverage",
    "TimeRange",
    "TumblingWindows",
    "UpdateBuffer",
    "WindowSpec",
    "bucket_from_bytes",
    "bucket_to_bytes",
    "check_int",
    "choose_width",
    "complete_since",
    "covers_time_range",
    "domain_keys",
    "excerpt",
    "format_address",
    "has_snapshot_marker",
    "hash_keys",
    "kernel",
    "key_bytes",
    "key_from_hash",
    "parse_cidr",
    "parse_ipv4",
    "parse_scaled",
    "round_epsilon",
    "select_keys",
    "snapshot_checksum",
    "snapshot_kind",
    "to_array_or_list",
    "to_int64",
    "to_int64_array",
    "unpack_msgpack",
    "width_for",
]
