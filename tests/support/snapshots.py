"""Reads and writes snapshots from docs/snapshot-format.md alone, with none of sketch_core."""

import zlib

import msgpack
import numpy as np
import xxhash

_OLD_KINDS = "sketch", "range_sketch", "shard", "bucket"


def body_of(snapshot):
    marker, version, checksum, body = msgpack.unpackb(snapshot)
    document = msgpack.unpackb(body)
    old_version = 2 if "windows" in document or document["kind"] == "bucket" else 1
    assert version == (old_version if document["kind"] in _OLD_KINDS else 3) or (
        document["kind"] == "bundle" and version == 1
    )
    assert (marker, checksum) == ("ksketch", xxhash.xxh64_intdigest(body, seed=version))
    return document


def sealed(document, version=1):
    body = msgpack.packb(document)
    return msgpack.packb(["ksketch", version, xxhash.xxh64_intdigest(body, seed=version), body])


def cells_of(sketch):
    """Its (P, N) pairs."""
    counters = body_of(sketch.to_bytes())["counters"]
    raw = zlib.decompress(counters["data"])
    return np.frombuffer(raw, f"<u{counters['item_bytes']}").reshape(-1, 2)
