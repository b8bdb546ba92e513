"""What the engine needs from a place that keeps snapshots."""

from typing import Protocol

from sketch_core.shard import ShardId


class Store(Protocol):
    """Keeps a few snapshots of each shard, by offset. Any thread may call it.

    A failure is a StateError. Two workers may save one shard at once.
    """

    def save(self, shard: ShardId, offset: int, snapshot: bytes) -> None:
        """Return only once the snapshot is durable."""

    def prune(self, shard: ShardId, below: int) -> None:
        """Delete what is older than the intact snapshot at offset `below`."""

    def offsets(self, shard: ShardId) -> list[int]:
        """The offsets that have a snapshot, highest first."""

    def load(self, shard: ShardId, offset: int) -> bytes | None:
        """None if the snapshot has been cleaned up since it was listed."""

    def locate(self, shard: ShardId) -> str:
        """Where the shard's snapshots are, for a message."""
