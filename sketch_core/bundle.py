"""A bundle: the snapshots of several shards in one, with the partitions that they should cover."""

from typing import Annotated, Self

import msgspec

from . import snapshot
from .errors import SnapshotError

MAX_EXPORT_PARTITIONS = 100_000  # in all; each may have to be named as missing
MAX_EXPORT_BYTES = 4_000_000_000  # the body is one msgpack binary, whose length has 32 bits


class StoredExport(snapshot.Stored, frozen=True):
    partitions: dict[str, dict[str, Annotated[int, msgspec.Meta(ge=0)]]]  # by sketch and topic
    shards: list[bytes]  # each is a whole snapshot

    def __post_init__(self) -> None:
        count = sum(sum(topics.values()) for topics in self.partitions.values())
        if count > MAX_EXPORT_PARTITIONS or sum(map(len, self.shards)) > MAX_EXPORT_BYTES:
            raise SnapshotError(
                f"a bundle holds at most {MAX_EXPORT_PARTITIONS} partitions "
                f"and {MAX_EXPORT_BYTES} bytes"
            )

    def to_bytes(self) -> bytes:
        return snapshot.encode_snapshot("bundle", self)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return snapshot.decode_snapshot(data, "bundle", cls)
