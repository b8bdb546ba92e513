"""The records of the state topic (docs/snapshot-format.md).

A generation is one attempt to save one snapshot. No two share a key, so writers cannot mix:

    manifest/SKETCH/TOPIC/PARTITION/RANK/WRITER         JSON, in partition 0
    chunk/SKETCH/TOPIC/PARTITION/RANK/WRITER/PLACE      a slice of the snapshot

A time bucket is saved in the same way, with `bucket-` before each key and its stamp as the RANK.
"""

import re
from typing import Annotated, NamedTuple

import msgspec

from sketch_core.shard import ShardId
from sketch_core.snapshot import Count

LAYOUT_VERSION = 1
CHUNK_BYTES = 512 * 1024  # Kafka's default cap on a message is about 1 MB
CHECKPOINT_REQUESTS_KEY = b"wishes"

_NAME = r"([A-Za-z0-9._-]{1,249})"
_MANIFEST_KEY = re.compile(
    rf"(bucket-)?manifest/{_NAME}/{_NAME}/([0-9]{{1,9}})/([0-9]{{1,40}})/{_NAME}"
)


class WriteAttempt(NamedTuple):
    shard: ShardId
    revision: int
    writer: str
    is_bucket: bool = False

    @property
    def key(self) -> bytes:
        return self._key("manifest")

    def chunk_keys(self, count: int) -> list[bytes]:
        return [b"%s/%d" % (self._key("chunk"), place) for place in range(count)]

    def _key(self, kind: str) -> bytes:
        kind = f"bucket-{kind}" if self.is_bucket else kind
        return "/".join(map(str, (kind, *self.shard, self.revision, self.writer))).encode()


class Manifest(msgspec.Struct, frozen=True):
    """One whose `version` is not LAYOUT_VERSION says nothing else: it is newer, or 0 if damaged."""

    version: int
    partition: Annotated[int, msgspec.Meta(ge=0, lt=2**31)]  # of the state topic, with the chunks
    chunks: Annotated[int, msgspec.Meta(ge=0, le=2**16)]
    checksum: str
    # No chunk lies below this offset. None until every chunk has been acknowledged.
    start: Count | None


class _AnyManifest(msgspec.Struct):
    version: int


def parse_manifest_key(key: bytes) -> WriteAttempt | None:
    """None unless it is a manifest's."""
    if match := _MANIFEST_KEY.fullmatch(key.decode("latin-1")):
        bucket, sketch, topic, partition, revision, writer = match.groups()
        return WriteAttempt(
            ShardId(sketch, topic, int(partition)), int(revision), writer, bool(bucket)
        )
    return None


def parse_manifest(value: bytes) -> Manifest:
    try:
        version = msgspec.json.decode(value, type=_AnyManifest).version
        if version == LAYOUT_VERSION:
            return msgspec.json.decode(value, type=Manifest)
    except (ValueError, RecursionError, msgspec.DecodeError):
        version = 0
    return Manifest(version, partition=0, chunks=0, checksum="", start=0)
