"""Decompresses the payloads of many record batches with one call of cramjam for each codec.

Each call of cramjam releases the GIL, and taking it back can cost a whole switch interval. A call
also spends microseconds on setting up. So the payloads of one codec are joined into one stream.

The output does not show where one batch ends and the next begins. So a separator goes between the
payloads, which decompresses to MARKER, and the parser requires MARKER after a batch's last record.
No producer can forge it, because it is random. A truncated payload cannot take the separator for
its own end either: gzip's, lz4's and zstd's separators end in a checksum of MARKER alone, and
snappy's blocks are checked one by one as they are joined.
"""

import os
from collections.abc import Callable
from typing import NamedTuple

import cramjam
import xxhash

from .buffer_pool import allocate
from .record_batch import COMPILED

if COMPILED:
    from . import _native

MARKER = os.urandom(8)


class DecompressionError(Exception):
    """A payload is corrupt, or the output does not fit. The message names the codec."""


class OutputTooLargeError(DecompressionError):
    """The payloads expand to more bytes than were allowed."""


class _Codec(NamedTuple):
    name: str
    decompress_into: Callable[[memoryview, memoryview], int]
    separator: bytes


def _copy_into(source: memoryview, out: memoryview) -> int:
    if len(source) > len(out):
        raise OutputTooLargeError
    out[: len(source)] = source
    return len(source)


def _decompress_snappy_into(source: memoryview, out: memoryview) -> int:
    if cramjam.snappy.decompress_raw_len(source) > len(out):
        raise OutputTooLargeError
    return cramjam.snappy.decompress_raw_into(source, out)


def _lz4_separator() -> bytes:
    compressor = cramjam.lz4.Compressor(content_checksum=True)
    compressor.compress(MARKER)
    return bytes(compressor.finish())


def _zstd_separator() -> bytes:
    """Return a frame of MARKER with a checksum (RFC 8878), which cramjam has no option to write."""
    magic = b"\x28\xb5\x2f\xfd"
    frame_header = bytes([0b0010_0100, len(MARKER)])  # one segment, a checksum; the content's size
    block_header = (len(MARKER) << 3 | 1).to_bytes(
        3, "little"
    )  # the last block, and not compressed
    checksum = xxhash.xxh64_intdigest(MARKER).to_bytes(8, "little")[:4]
    return magic + frame_header + block_header + MARKER + checksum


# In the order of the numbers that a batch's attributes give them.
_CODECS = (
    _Codec("uncompressed", _copy_into, MARKER),
    _Codec("gzip", cramjam.gzip.decompress_into, bytes(cramjam.gzip.compress(MARKER))),
    _Codec("snappy", _decompress_snappy_into, bytes(cramjam.snappy.compress_raw(MARKER))),
    _Codec("lz4", cramjam.lz4.decompress_into, _lz4_separator()),
    _Codec("zstd", cramjam.zstd.decompress_into, _zstd_separator()),
)


def decompress_span(span: memoryview, codecs: int, max_bytes: int) -> tuple[memoryview, list[int]]:
    """Return a buffer with a section for each codec, and the size of each section.

    A section has the records of that codec's batches, with MARKER between the batches. `span` must
    hold whole batches, and bit n of `codecs` must be set if one of them has codec n.
    """
    joined = allocate(len(span))
    out = allocate(max_bytes)
    sizes = [0] * len(_CODECS)
    used = 0
    for number, codec in enumerate(_CODECS):
        if not codecs & (1 << number):
            continue
        joined_size = _native.join_payloads(span, number, codec.separator, joined)
        if joined_size < 0:
            raise DecompressionError(f"its {codec.name} data is damaged")
        sizes[number] = _decompress(codec, joined[:joined_size], out[used:])
        used += sizes[number]
    if used > max_bytes // 2:
        return out[:used], sizes
    fitted = allocate(used)  # so that a few records do not hold on to all of `out`
    fitted[:] = out[:used]
    return fitted, sizes


def _decompress(codec: _Codec, source: memoryview, out: memoryview) -> int:
    try:
        return codec.decompress_into(source, out)
    except cramjam.DecompressionError as error:
        if "failed to write whole buffer" in str(error):  # cramjam has no class for this
            raise OutputTooLargeError from None
        raise DecompressionError(f"its {codec.name} data is damaged: {error}") from None
