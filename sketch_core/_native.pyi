# The compiled kernel. numpy_kernel.py documents each function.

from .integers import Int64s, UInt64s

def limit_instructions(most: int, /) -> int: ...  # 0 is plain C, 1 AVX2 and 2 AVX-512
def hash_texts(keys: list[object], out: Int64s, /) -> list[int]: ...
def pack_texts(
    keys: list[object], longest: int, ends: Int64s, lengths: Int64s, /
) -> bytes | None: ...
def cut_texts(data: bytes, ends: Int64s, lengths: Int64s, /) -> list[bytes]: ...
def parse_numbers(values: list[object], scale: int, out: Int64s, /) -> list[int]: ...
def sum_by_sign(deltas: Int64s, /) -> tuple[int, int]: ...
def combine(
    key_hashes: Int64s,
    deltas: Int64s,
    origin: int,
    shift: int,
    cache: Int64s,
    out_codes: Int64s,
    out_deltas: Int64s,
    /,
) -> int: ...
def scatter(
    table: Int64s,
    constants: UInt64s,
    key_hashes: Int64s,
    deltas: Int64s,
    origin: int,
    shift: int,
    /,
) -> None: ...
def scatter_exact(
    cells: Int64s, key_hashes: Int64s, deltas: Int64s, origin: int, shift: int, /
) -> None: ...
def parse_addresses(keys: list[object], out: Int64s, /) -> list[int]: ...
def scatter_and_watch(
    table: Int64s,
    constants: UInt64s,
    key_hashes: Int64s,
    deltas: Int64s,
    pool: Int64s,
    index: Int64s,
    marks: Int64s,
    floor: int,
    joined: Int64s,
    /,
) -> tuple[int, int]: ...
def sample(
    hashes: UInt64s,
    totals: Int64s,
    key_hashes: Int64s,
    deltas: Int64s,
    salt: int,
    last: int,
    newcomers: Int64s,
    /,
) -> int: ...
