"""Encodes and decodes snapshots: their envelope, and the arrays in them (docs/snapshot-format.md).

    ["ksketch", version, checksum, body]      a msgpack array; the same in every version
    checksum = XXH64(body, seed=version)
    body     = a msgpack map whose "kind" says what it holds

A snapshot is untrusted input. No memory is allocated for a size that it merely declares: memory
follows the bytes that are really present.
"""

import zlib
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal, TypeVar

import msgpack
import msgspec
import numpy as np
import xxhash

from .errors import SnapshotError, SnapshotTypeError, SnapshotVersionError, excerpt
from .integers import INT64_MAX, Int64s

FORMAT_VERSION = 3

_MAGIC = "ksketch"
_PREFIX = b"\x94\xa7ksketch"  # msgpack for the start of an array of four, and then _MAGIC
_READ_BYTES = 2**16  # of compressed counters at a time: zlib copies the input that it has not used

T = TypeVar("T")
Count = Annotated[int, msgspec.Meta(ge=0, le=INT64_MAX)]


class Stored(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The base of every part of a snapshot's body.

    The fields' names are stored, so a renamed field needs `msgspec.field(name=...)`. An unknown
    field is rejected, because to ignore it would lose state.
    """


class StoredCounters(Stored, frozen=True):
    """A compressed array of unsigned little-endian integers, each of `item_bytes` bytes."""

    item_bytes: Literal[1, 2, 4, 8]
    codec: Literal["zlib"]
    data: bytes


def encode_snapshot(kind: str, document: Stored, version: int = 1) -> bytes:
    """Encode `document` as a snapshot of this kind.

    Pass the lowest `version` that has all the document's fields, so that older releases can read
    the snapshot whenever that is possible.
    """
    fields = msgspec.to_builtins(document, builtin_types=[bytes])
    body = msgpack.packb({"kind": kind, **fields})
    checksum = xxhash.xxh64_intdigest(body, seed=version)
    return bytes(msgpack.packb([_MAGIC, version, checksum, body]))


def decode_snapshot(data: bytes, kind: str, schema: type[T]) -> T:
    """Decode a snapshot, which must be of this kind, and validate its body against `schema`."""
    document = _decode_body(data)
    stored_kind = document.pop("kind", None)
    if stored_kind != kind:
        raise SnapshotError(f"the snapshot's kind is {excerpt(stored_kind)}, not {kind!r}")
    try:
        return msgspec.convert(document, schema, builtin_types=[bytes])
    except msgspec.ValidationError as error:
        raise SnapshotError(f"the snapshot is invalid: {str(error)[:300]!r}") from None


def snapshot_kind(data: bytes) -> object:
    """Check a snapshot's envelope, and return the kind that its body declares."""
    return _decode_body(data).get("kind")


def snapshot_checksum(snapshot: bytes) -> str:
    """Return the checksum of a whole snapshot, by which a store identifies it."""
    return xxhash.xxh64_hexdigest(snapshot)


def has_snapshot_marker(start: bytes) -> bool:
    """Return whether these could be the first bytes of a snapshot."""
    return bytes(start[: len(_PREFIX)]) == _PREFIX


def pack_counters(counters: Int64s) -> StoredCounters:
    """Compress counters, none of them negative, in the narrowest type that holds them all."""
    return pack_counter_blocks([counters], int(counters.max(initial=0)))


def pack_counter_blocks(blocks: Iterable[Int64s], largest: int) -> StoredCounters:
    """Compress the counters of several arrays as one. `largest` is the greatest of them all."""
    narrowest = np.min_scalar_type(largest).newbyteorder("<")
    item_bytes: Any = narrowest.itemsize
    # Counters repeat only as runs of zeros, so run-length encoding is twice as fast, and smaller.
    compressor = zlib.compressobj(1, strategy=zlib.Z_RLE)
    parts = [compressor.compress(block.astype(narrowest, copy=False).data) for block in blocks]
    return StoredCounters(item_bytes, "zlib", b"".join([*parts, compressor.flush()]))


def unpack_counters(stored: StoredCounters, count: int) -> Int64s:
    """Decompress stored counters, of which there must be exactly `count`."""
    (counters,) = unpack_counter_blocks(stored, [count])
    return counters


def unpack_counter_blocks(stored: StoredCounters, counts: list[int]) -> Iterator[Int64s]:
    """Decompress stored counters, and yield them in arrays of these lengths.

    If the lengths do not add up to the number that is stored, this raises SnapshotError. So it must
    be read to its end.
    """
    decompressor = zlib.decompressobj()
    data = memoryview(stored.data)
    pieces = (data[start : start + _READ_BYTES] for start in range(0, len(data), _READ_BYTES))

    def read(size: int) -> bytearray:
        """Return the next `size` bytes, or fewer at the end."""
        raw = bytearray()
        while len(raw) < size and not decompressor.eof:
            piece = decompressor.unconsumed_tail or next(pieces, b"")
            try:
                part = decompressor.decompress(piece, size - len(raw))
            except zlib.error as error:
                raise SnapshotError(f"the snapshot's counters do not decompress: {error}") from None
            if not (part or piece):
                break
            raw += part
        return raw

    wrong_count = f"the snapshot declares {sum(counts)} counters, but holds another number"
    for count in counts:
        raw = read(count * stored.item_bytes)
        if len(raw) != count * stored.item_bytes:
            raise SnapshotError(wrong_count)
        counters = np.frombuffer(raw, f"<u{stored.item_bytes}").astype(np.int64)
        if stored.item_bytes == 8 and counters.min(initial=0) < 0:
            raise SnapshotError("the snapshot has a counter that does not fit in 63 bits")
        yield counters
    if read(1) or not decompressor.eof or decompressor.unused_data or next(pieces, b""):
        raise SnapshotError(wrong_count)


def pack_key_hashes(key_hashes: Int64s) -> bytes:
    return key_hashes.astype("<i8").tobytes()


def unpack_key_hashes(data: bytes, max_count: int = INT64_MAX) -> Int64s:
    if len(data) % 8 or len(data) > 8 * max_count:
        raise SnapshotError("the snapshot is invalid: a list of keys has the wrong length")
    return np.frombuffer(data, "<i8").astype(np.int64)


def unpack_msgpack(data: bytes, *, any_keys: bool = False) -> Any:
    """Decode untrusted msgpack. A map's keys must be text or bytes, unless `any_keys`.

    Raise ValueError unless `data` is one whole object, or RecursionError if it nests too deeply.
    """
    try:
        # `unpackb` allocates each array at its declared length. A pass that builds nothing
        # first shows that the entries are really there.
        unpacker = msgpack.Unpacker(max_buffer_size=len(data) + 1)
        unpacker.feed(data)
        unpacker.skip()
        return msgpack.unpackb(data, strict_map_key=not any_keys)
    except msgpack.StackError:
        raise RecursionError from None
    except (msgpack.OutOfData, msgpack.FormatError, TypeError):  # the last, for a key like []
        raise ValueError("it is cut short or malformed") from None


def _decode_body(data: bytes) -> dict[str, Any]:
    """Check a snapshot's marker, checksum and version, and return its body as a dict."""
    try:
        has_marker = has_snapshot_marker(data)
    except (TypeError, ValueError, LookupError):  # it cannot be sliced, or the slice is not bytes
        raise SnapshotTypeError(f"a snapshot must be bytes, not {excerpt(data)}") from None
    if not has_marker:
        raise SnapshotError("not a ksketch snapshot: it does not begin with the 'ksketch' marker")
    _, version, checksum, body = _unpack_or_reject(data)
    if not (type(version) is int and version >= 1 and isinstance(body, bytes)):
        raise SnapshotError("the snapshot is damaged: its envelope is malformed")
    if checksum != xxhash.xxh64_intdigest(body, seed=version):
        raise SnapshotError(
            f"the snapshot is damaged: its checksum does not match its version ({version}) and body"
        )
    if version > FORMAT_VERSION:
        raise SnapshotVersionError(
            f"the snapshot has format version {version}, and this release reads up to "
            f"version {FORMAT_VERSION}; upgrade ksketch"
        )
    document = _unpack_or_reject(body)
    return document if isinstance(document, dict) else {}


def _unpack_or_reject(data: bytes) -> Any:
    try:
        return unpack_msgpack(data)
    except (ValueError, RecursionError):
        raise SnapshotError("the snapshot is cut short or damaged: it is not msgpack") from None
