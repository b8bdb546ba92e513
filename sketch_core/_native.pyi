# The compiled kernel. The numpy modules in kernel/ document each function but the first.

from .integers import Int64s, UInt64s
from .kernel.numpy_cells import CellArrays
from .kernel.numpy_kernel import TableArrays

# Use no instruction set above `maximum`, and return the one now in use.
# 0 is plain C, 1 is AVX2 and 2 is AVX-512.
def limit_instructions(maximum: int, /) -> int: ...
def hash_text_keys(keys: list[object], out: Int64s, /) -> list[int]: ...
def pack_raw_keys(
    keys: list[object], max_length: int, ends: Int64s, lengths: Int64s, /
) -> bytes | None: ...
def unpack_raw_keys(data: bytes, ends: Int64s, lengths: Int64s, /) -> list[bytes]: ...
def pick_raw_keys(
    data: bytes, ends: Int64s, lengths: Int64s, indexes: Int64s, first: int, out: list[bytes], /
) -> None: ...
def parse_numbers(values: list[object], scale: int, out: Int64s, /) -> list[int]: ...
def parse_addresses(keys: list[object], out: Int64s, /) -> list[int]: ...
def sum_by_sign(deltas: Int64s, /) -> tuple[int, int]: ...
def combine(
    key_hashes: Int64s,
    deltas: Int64s,
    origin: int,
    shift: int,
    cache: Int64s,
    out: Int64s,
    /,
) -> int: ...
def read_cells(arrays: CellArrays, indexes: Int64s, out: Int64s, /) -> None: ...
def add_cells(arrays: CellArrays, indexes: Int64s, amounts: Int64s, /) -> int: ...
def update(
    table: TableArrays,
    key_hashes: Int64s,
    deltas: Int64s,
    origin: int,
    shift: int,
    subtract: bool,
    /,
) -> int: ...
def update_and_track(
    table: TableArrays,
    key_hashes: Int64s,
    deltas: Int64s,
    pool: Int64s,
    pool_set: Int64s,
    thresholds: Int64s,
    min_at_threshold: int,
    admitted: Int64s,
    /,
) -> tuple[int, int]: ...
def measure(table: TableArrays, key_hashes: Int64s, out: Int64s, /) -> None: ...
def find_candidates(
    table: TableArrays,
    key_hashes: Int64s,
    pool: Int64s,
    pool_set: Int64s,
    thresholds: Int64s,
    room: int,
    scratch: Int64s,
    found: Int64s,
    /,
) -> int: ...
def update_sample(
    sampling_hashes: UInt64s,
    totals: Int64s,
    key_hashes: Int64s,
    deltas: Int64s,
    salt: int,
    threshold: int,
    new_indexes: Int64s,
    /,
) -> tuple[int, int]: ...
