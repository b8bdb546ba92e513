"""Works out which offsets a request must wait for, and whether the counts have reached them.

A request with `fresh` requires the end offsets of its topics, and one with `at_least` the offsets
that it lists. The `checkpoint` op requires everything counted so far to be in the store.
`required_offsets` fixes these offsets once, when the request arrives. On each of the responder's
passes, an `OffsetLookupCache` then compares them with the sketches' positions.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import TypeAlias

from sketch_core.worker_api import SketchPartition

from ..errors import KsketchError, QueryError
from ..kafka_types import ClusterMetadata, Positions, TopicPartition
from ..settings.model import DEFAULT_SKETCH, SketchSettings
from ..wording import unknown_choice
from .protocol import Checkpoint, InnerProduct, Request, Sketches
from .view import LiveViews

RequiredOffsets: TypeAlias = Mapping[str, Positions]  # for each sketch, the offsets to reach


class OffsetLookupCache:
    """The topics' end offsets and the sketches' positions, looked up once for a pass of requests.

    Every request of a pass arrived before the pass began, so one lookup is recent enough for all.
    A failed lookup is cached too, so that a dead broker is waited for only once.

    Where a method takes `durable`, True means the positions in the store, and False the positions
    that a view would have.
    """

    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        cluster: ClusterMetadata,
        views: LiveViews,
    ) -> None:
        self._sketches = sketches
        self._cluster = cluster
        self._views = views
        self._end_offsets: dict[str, Positions | KsketchError] = {}
        self._positions: dict[tuple[str, bool], Positions] = {}
        self._topics_with_stale_ids: set[str] = set()
        self.checkpoint_requests: dict[SketchPartition, int] = {}

    def end_offsets(self, sketch: str) -> Positions:
        """Return the end offsets of the sketch's topics, from the brokers."""
        if sketch not in self._end_offsets:
            topics = self._sketches[sketch].topics
            try:
                self._end_offsets[sketch] = self._cluster.end_offsets(topics)
                self._topics_with_stale_ids.update(topics)
            except KsketchError as error:
                self._end_offsets[sketch] = error
        end_offsets = self._end_offsets[sketch]
        if isinstance(end_offsets, KsketchError):
            raise end_offsets
        return end_offsets

    def refresh_topic_ids(self) -> None:
        """Fetch the ids of the topics whose end offsets were fetched.

        Call this before `Responder.replies` returns.
        With a stale id, a position in a topic that was created again could seem caught up.
        """
        while self._topics_with_stale_ids:
            self._cluster.current_topic_id(self._topics_with_stale_ids.pop())
            self._positions.clear()

    def max_counted_offsets(self, sketch: str) -> Positions:
        """Return offsets that no worker has counted beyond.

        For this worker's partitions they are its positions. Another worker may have read its
        partitions to the end, so for those they are the end offsets.
        """
        live_positions = self._views.live_positions(sketch)
        if live_positions.keys() >= set(self._views.partitions(sketch)):
            return live_positions
        return self.end_offsets(sketch) | live_positions

    def has_partition(self, sketch: str, partition: TopicPartition) -> bool:
        """Tell whether the partition exists. An unknown one may be new, so check the brokers."""
        if partition in self._views.partitions(sketch):
            return True
        return partition in self.end_offsets(sketch)

    def positions(self, sketch: str, *, durable: bool) -> Positions:
        """Return the offsets that the sketch has reached."""
        key = (sketch, durable)
        if key not in self._positions:
            self._positions[key] = self._views.positions(sketch, durable=durable)
        return self._positions[key]

    def blocked_by(self, required: RequiredOffsets, *, durable: bool) -> str | None:
        """Describe the first partition that is behind its required offset, or return None."""
        for sketch, offsets in required.items():
            lag = describe_lag(sketch, self.positions(sketch, durable=durable), offsets)
            if lag is not None:
                return lag
        if self._topics_with_stale_ids:
            self.refresh_topic_ids()
            return self.blocked_by(required, durable=durable)
        return None

    def add_checkpoint_requests(self, required: RequiredOffsets, *, durable: bool) -> None:
        """Add to `checkpoint_requests` the checkpoints that a pending request waits for.

        A view includes this worker's shard, so its own partitions need one only if `durable`.
        Each partition gets its lowest required offset, so no request starves an earlier one.
        """
        for sketch, offsets in required.items():
            positions = self.positions(sketch, durable=durable)
            live_positions = {} if durable else self._views.live_positions(sketch)
            for partition, offset in offsets.items():
                if partition not in live_positions and positions.get(partition, -1) < offset:
                    name = SketchPartition(sketch, *partition)
                    already_requested = self.checkpoint_requests.get(name, offset)
                    self.checkpoint_requests[name] = min(offset, already_requested)

    def saved_by_all(self, sketches: Iterable[str]) -> tuple[Positions, set[TopicPartition]]:
        """Return the offsets saved by all sketches, and the partitions not yet saved by all."""
        lowest: Positions = {}
        missing = set()
        for sketch in sketches:
            saved = self.positions(sketch, durable=True)
            missing |= set(self._views.partitions(sketch)) - saved.keys()
            for partition, offset in saved.items():
                lowest[partition] = min(offset, lowest.get(partition, offset))
        return {p: offset for p, offset in lowest.items() if p not in missing}, missing


def required_offsets(
    request: Request, sketches: Mapping[str, SketchSettings], lookups: OffsetLookupCache
) -> RequiredOffsets:
    """Return the offsets that each of the request's sketches must reach before it is answered."""
    if isinstance(request, Sketches):  # it reads no counts
        return {}
    names = requested_sketches(request, sketches)
    topics = {topic for sketch in names for topic in sketches[sketch].topics}
    unknown_topics = (request.at_least or {}).keys() - topics
    if unknown_topics:
        problem = unknown_choice("topic", min(unknown_topics), topics)
        raise QueryError("bad_request", f"at_least: {problem}")

    required = {}
    for sketch in names:
        offsets: Positions = {}
        if request.fresh:
            offsets |= lookups.end_offsets(sketch)
        elif isinstance(request, Checkpoint):
            offsets |= lookups.max_counted_offsets(sketch)
        for partition, offset in request.min_positions.items():
            if partition.topic in sketches[sketch].topics:
                if not lookups.has_partition(sketch, partition):
                    raise QueryError("bad_request", f"at_least: there is no partition {partition}")
                offsets[partition] = max(offset, offsets.get(partition, 0))
        required[sketch] = offsets
    return required


def requested_sketches(request: Request, names: Collection[str]) -> list[str]:
    """Return the sketches that a request is about. An inner product's `with` comes last."""
    selected = _selected_sketches(request, names)
    if not isinstance(request, InnerProduct) or request.other in selected:
        return selected
    if request.other not in names:
        raise QueryError("bad_request", f"with: {unknown_choice('sketch', request.other, names)}")
    return [*selected, request.other]


def describe_lag(sketch: str, positions: Positions, required: Positions) -> str | None:
    """Describe why `positions` fall short of the required offsets. Return None if they do not.

    A sketch with no position at all always falls short, because an answer of zeros would mislead.
    """
    for partition, offset in required.items():
        if partition not in positions:
            return f"sketch {sketch!r} has not counted {partition} yet"
        position = positions[partition]
        if position < offset:
            return f"sketch {sketch!r} is at offset {position} of {offset} in {partition}"
    return None if positions else f"sketch {sketch!r} has not counted any partition yet"


def _selected_sketches(request: Request, names: Collection[str]) -> list[str]:
    """Return the sketch that the field `sketch` names, or else the default for this request."""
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
