"""How far the topics and the shards have got, as one pass over the requests sees it."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from sketch_core.shard import ShardId

from ..errors import KsketchError
from ..records.runs import TopicPartition
from ..settings.model import SketchSettings
from ..state.source import ClusterMetadata, Positions
from ..state.views import ViewBuilder

RequiredOffsets: TypeAlias = Mapping[str, Positions]  # for each sketch, the offsets to reach


class OffsetLookupCache:
    """Looks each thing up once, however many requests want it.

    Every request of a pass arrived before the pass began, so one look-up is late enough for all.
    A failure is kept too, so that a dead broker is waited for once.
    """

    def __init__(
        self, sketches: Mapping[str, SketchSettings], cluster: ClusterMetadata, views: ViewBuilder
    ) -> None:
        self._sketches, self._cluster, self._views = sketches, cluster, views
        self._ends: dict[str, Positions | KsketchError] = {}
        self._reached: dict[tuple[str, bool], Positions | KsketchError] = {}
        self.checkpoint_requests: dict[ShardId, int] = {}

    def end_offsets(self, sketch: str) -> Positions:
        if sketch not in self._ends:
            topics = self._sketches[sketch].topics
            try:
                self._ends[sketch] = self._cluster.end_offsets(topics)
                for topic in topics:  # the offsets of a topic that has been replaced prove nothing
                    self._cluster.current_topic_id(topic)
            except KsketchError as error:
                self._ends[sketch] = error
        return _known(self._ends[sketch])

    def counted(self, sketch: str) -> Positions:
        """No less than any worker has counted: another's partition may be read to its end."""
        live = self._views.live_positions(sketch)
        if live.keys() >= set(self._views.partitions(sketch)):
            return live
        return self.end_offsets(sketch) | live

    def has(self, sketch: str, partition: TopicPartition) -> bool:
        """Asks the brokers before it says no, because the partition may be new."""
        return partition in self._views.partitions(sketch) or partition in self.end_offsets(sketch)

    def reached(self, sketch: str, *, durable: bool) -> Positions:
        if (sketch, durable) not in self._reached:
            try:
                self._reached[sketch, durable] = self._views.positions(sketch, durable=durable)
            except KsketchError as error:
                self._reached[sketch, durable] = error
        return _known(self._reached[sketch, durable])

    def blocked_by(self, targets: RequiredOffsets, *, durable: bool) -> str | None:
        """What keeps some sketch from its target."""
        found = (describe_lag(s, self.reached(s, durable=durable), to) for s, to in targets.items())
        return next(filter(None, found), None)

    def add_checkpoint_requests(self, targets: RequiredOffsets, *, durable: bool) -> None:
        """Add to `requests` the checkpoints that these targets wait for.

        Each shard gets its lowest target, so that a stream of later requests starves no early one.
        """
        for sketch, target in targets.items():
            reached = self.reached(sketch, durable=durable)
            seen_live = {} if durable else self._views.live_positions(sketch)
            for partition, offset in target.items():
                if partition not in seen_live and reached.get(partition, -1) < offset:
                    shard = ShardId(sketch, *partition)
                    self.checkpoint_requests[shard] = min(
                        offset, self.checkpoint_requests.get(shard, offset)
                    )

    def saved_by_all(self, sketches: Iterable[str]) -> tuple[Positions, set[TopicPartition]]:
        """The offset up to which every sketch has saved each partition, and those with none."""
        positions: Positions = {}
        missing = set()
        for sketch in sketches:
            saved = self.reached(sketch, durable=True)
            missing |= set(self._views.partitions(sketch)) - saved.keys()
            positions |= {p: min(offset, positions.get(p, offset)) for p, offset in saved.items()}
        return {p: offset for p, offset in positions.items() if p not in missing}, missing


def describe_lag(sketch: str, reached: Positions, target: Positions) -> str | None:
    """What keeps `reached` from being an answer. With no shard at all, zeros would mislead."""
    for partition, offset in target.items():
        if partition not in reached:
            return f"sketch {sketch!r} has no shard for {partition}"
        if reached[partition] < offset:
            return f"sketch {sketch!r} is at offset {reached[partition]} of {offset} in {partition}"
    return None if reached else f"sketch {sketch!r} has no shards yet"


def _known(found: Positions | KsketchError) -> Positions:
    if isinstance(found, KsketchError):
        raise found
    return found
