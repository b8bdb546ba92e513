"""How far the topics and the shards have got, as one pass over the requests sees it.

Which sketches a request is about, and how far each must have counted to answer it.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import TypeAlias

from sketch_core.worker_api import ShardId

from ..errors import KsketchError, QueryError
from ..kafka_types import ClusterMetadata, Positions, TopicPartition
from ..settings.model import DEFAULT_SKETCH, SketchSettings
from ..text import unknown_choice
from .protocol import Checkpoint, InnerProduct, Request
from .view_builder import ViewBuilder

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


def requested_sketches(request: Request, names: Collection[str]) -> list[str]:
    """The one that it is put to comes first."""
    chosen = _put_to(request, names)
    if not isinstance(request, InnerProduct) or request.other in chosen:
        return chosen
    if request.other not in names:
        raise QueryError("bad_request", f"with: {unknown_choice('sketch', request.other, names)}")
    return [*chosen, request.other]


def _put_to(request: Request, names: Collection[str]) -> list[str]:
    if request.sketch is not None:
        if request.sketch not in names:
            raise QueryError("bad_request", unknown_choice("sketch", request.sketch, names))
        return [request.sketch]
    if len(names) == 1 or isinstance(request, Checkpoint):
        return list(names)
    if DEFAULT_SKETCH in names:
        return [DEFAULT_SKETCH]
    raise QueryError(
        "bad_request", f"name a sketch (--sketch); this deployment has {', '.join(names)}"
    )


def required_offsets(
    request: Request, sketches: Mapping[str, SketchSettings], progress: OffsetLookupCache
) -> RequiredOffsets:
    chosen = requested_sketches(request, sketches)
    topics = {topic for sketch in chosen for topic in sketches[sketch].topics}
    for topic in (request.at_least or {}).keys() - topics:
        raise QueryError("bad_request", f"at_least: {unknown_choice('topic', topic, topics)}")

    targets = {}
    for sketch in chosen:
        target: Positions = {}
        if request.fresh:
            target |= progress.end_offsets(sketch)
        elif isinstance(request, Checkpoint):
            target |= progress.counted(sketch)
        for partition, offset in request.least_positions.items():
            if partition.topic in sketches[sketch].topics:
                if not progress.has(sketch, partition):
                    raise QueryError("bad_request", f"at_least: there is no partition {partition}")
                target[partition] = max(offset, target.get(partition, 0))
        targets[sketch] = target
    return targets
