"""The snapshot envelope and the stored form of counters (docs/snapshot-format.md).

    ["ksketch", version, checksum, body]      a msgpack array; the same in every version
    checksum = XXH64(body, seed=version)
    body     = a msgpack map whose "kind" says what it holds

Nothing is allocated on a snapshot's say-so: memory follows the bytes really present.

Reads msgpack that came from outside.
"""

import zlib
from typing import Annotated, Any, Literal, TypeVar

import msgpack
import msgspec
import numpy as np
import xxhash

from .errors import SnapshotError, SnapshotVersionError, excerpt
from .integers import INT64_MAX, Int64s

FORMAT_VERSION = 2

_MAGIC = "ksketch"
_PREFIX = b"\x94\xa7ksketch"

T = TypeVar("T")
Count = Annotated[int, msgspec.Meta(ge=0, le=INT64_MAX)]


class Stored(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A part of a body. An unknown field is refused: to ignore it would lose state."""


class StoredCounters(Stored, frozen=True):
    item_bytes: Literal[1, 2, 4, 8]
    codec: Literal["zlib"]
    data: bytes


def encode_snapshot(kind: str, document: Stored, version: int = 1) -> bytes:
    """`version` is the lowest that has all the document's fields, so older releases read on."""
    body = msgpack.packb({"kind": kind, **msgspec.to_builtins(document, builtin_types=[bytes])})
    digest = xxhash.xxh64_intdigest(body, seed=version)
    return bytes(msgpack.packb([_MAGIC, version, digest, body]))


def snapshot_checksum(sealed: bytes) -> str:
    """Of a whole snapshot, by which a store knows it."""
    return xxhash.xxh64_hexdigest(sealed)


def has_snapshot_marker(start: bytes) -> bool:
    """Whether these could be the first bytes of a snapshot."""
    return bytes(start[: len(_PREFIX)]) == _PREFIX


def snapshot_kind(data: bytes) -> object:
    return _open(data).get("kind")


def decode_snapshot(data: bytes, kind: str, schema: type[T]) -> T:
    document = _open(data)
    if (found := document.pop("kind", None)) != kind:
        raise SnapshotError(f"the snapshot's kind is {excerpt(found)}, not {kind!r}")
    try:
        return msgspec.convert(document, schema, builtin_types=[bytes])
    except msgspec.ValidationError as error:
        raise SnapshotError(f"the snapshot is invalid: {str(error)[:300]!r}") from None


def _open(data: bytes) -> dict[str, Any]:
    if not has_snapshot_marker(data):
        raise SnapshotError("not a ksketch snapshot: it does not begin with the 'ksketch' marker")
    _, version, digest, body = _unpack(data)
    if not (type(version) is int and version >= 1 and isinstance(body, bytes)):
        raise SnapshotError("the snapshot is damaged: its envelope is malformed")
    if digest != xxhash.xxh64_intdigest(body, seed=version):
        raise SnapshotError(
            f"the snapshot is damaged: its checksum does not match its version ({version}) and body"
        )
    if version > FORMAT_VERSION:
        raise SnapshotVersionError(
            f"the snapshot has format version {version}, and this release reads up to "
            f"version {FORMAT_VERSION}; upgrade ksketch"
        )
    document = _unpack(body)
    return document if isinstance(document, dict) else {}


def pack_counters(counters: Int64s) -> StoredCounters:
    narrowest = np.min_scalar_type(int(counters.max(initial=0))).newbyteorder("<")
    item_bytes: Any = narrowest.itemsize
    # Counters repeat only as runs of zeros. To look for nothing else is twice as fast, and smaller.
    deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
    data = deflater.compress(counters.astype(narrowest).data) + deflater.flush()
    return StoredCounters(item_bytes, "zlib", data)


def unpack_counters(stored: StoredCounters, count: int) -> Int64s:
    size = count * stored.item_bytes
    inflater = zlib.decompressobj()
    try:
        raw = inflater.decompress(stored.data, size + 1)
    except zlib.error as error:
        raise SnapshotError(f"the snapshot's counters do not decompress: {error}") from None
    if len(raw) != size or not inflater.eof or inflater.unused_data:
        raise SnapshotError(f"the snapshot declares {count} counters, but holds another number")
    counters = np.frombuffer(raw, f"<u{stored.item_bytes}")
    if int(counters.max(initial=0)) > INT64_MAX:
        raise SnapshotError("the snapshot has a counter that does not fit in 63 bits")
    return counters.astype(np.int64)


def pack_codes(key_hashes: Int64s) -> bytes:
    return key_hashes.astype("<i8").tobytes()


def unpack_codes(data: bytes, most: int) -> Int64s:
    if len(data) % 8 or len(data) > 8 * most:
        raise SnapshotError("the snapshot is invalid: a list of keys has the wrong length")
    return np.frombuffer(data, "<i8").astype(np.int64)


def _unpack(data: bytes) -> Any:
    try:
        return unpack_msgpack(data)
    except (ValueError, RecursionError):
        raise SnapshotError("the snapshot is cut short or damaged: it is not msgpack") from None


def unpack_msgpack(data: bytes, *, any_keys: bool = False) -> Any:
    """Raise ValueError, or RecursionError for deep nesting, unless `data` is one whole object."""
    try:
        # `unpackb` allocates each array at its declared length. A pass that builds nothing
        # first shows that the entries are really there.
        walker = msgpack.Unpacker(max_buffer_size=len(data) + 1)
        walker.feed(data)
        walker.skip()
        return msgpack.unpackb(data, strict_map_key=not any_keys)
    except msgpack.StackError:
        raise RecursionError from None
    except (msgpack.OutOfData, msgpack.FormatError, TypeError):  # the last, for a key like []
        raise ValueError("it is cut short or malformed") from None
