"""Opens and seals snapshots as docs/snapshot-format.md describes, with none of ksketch's code.

A shard's snapshot names its topic's id, and a broker gives a new topic a random one. So to put
stored state on another broker, that one field is replaced, with the checksums that cover it.
"""

import json

import msgpack
import xxhash


def version_of(snapshot):
    return msgpack.unpackb(snapshot)[1]


def body_of(snapshot):
    return msgpack.unpackb(msgpack.unpackb(snapshot)[3])


def with_fields(snapshot, **fields):
    """The snapshot with other values in these fields. Every other byte of its body stays."""
    body = body_of(snapshot)
    version = version_of(snapshot)
    assert _sealed(body, version) == snapshot, "opening and sealing alone would change it"
    assert fields.keys() <= body.keys()
    return _sealed(body | fields, version)


def shards_of(export):
    """An export's snapshots, by sketch, topic and partition."""
    shards = {}
    for snapshot in body_of(export)["shards"]:
        body = body_of(snapshot)
        shards[body["sketch"], body["topic"], body["partition"]] = snapshot
    return shards


def shard_on(topic_ids, snapshot):
    """A shard's snapshot, for topics with these ids."""
    return with_fields(snapshot, topic_id=topic_ids[body_of(snapshot)["topic"]])


def export_on(topic_ids, export):
    """An export, for topics with these ids."""
    shards = [shard_on(topic_ids, snapshot) for snapshot in body_of(export)["shards"]]
    return with_fields(export, shards=shards)


def state_records_on(topic_ids, records):
    """The state topic's records, for topics with these ids. Each snapshot must be one chunk."""
    values = {}
    for record in records:
        if record["key"].startswith(b"chunk/") and record["value"] is not None:
            values[record["key"]] = shard_on(topic_ids, record["value"])
    moved = []
    for record in records:
        value = record["value"]
        if value is not None and record["key"].startswith(b"chunk/"):
            value = values[record["key"]]
        elif value is not None and record["key"].startswith(b"manifest/"):
            chunk = values[record["key"].replace(b"manifest/", b"chunk/", 1) + b"/0"]
            checksum = json.loads(value)["checksum"]
            value = value.replace(checksum.encode(), xxhash.xxh64_hexdigest(chunk).encode())
        moved.append(record | {"value": value})
    return moved


def _sealed(body, version):
    packed = msgpack.packb(body)
    checksum = xxhash.xxh64_intdigest(packed, seed=version)
    return msgpack.packb(["ksketch", version, checksum, packed])
