"""How far the topics and the shards have got, as one pass over the requests sees it."""

from collections.abc import Iterable, Mapping
from typing import Protocol

from ..errors import KsketchError
from ..records.runs import Partition
from ..settings.model import SketchSettings
from ..state.view import View, Views

Positions = dict[Partition, int]


class Topics(Protocol):
    def partitions(self, topics: Iterable[str]) -> list[Partition]:
        """As last seen."""

    def end_offsets(self, topics: Iterable[str]) -> Positions:
        """As the brokers have them now."""


class Progress:
    """Looks each thing up once, however many requests want it.

    Every request of a pass arrived before the pass began, so one look-up is late enough for all.
    """

    def __init__(
        self, sketches: Mapping[str, SketchSettings], topics: Topics, views: Views
    ) -> None:
        self._sketches, self._topics, self._views = sketches, topics, views
        self._ends: dict[str, Positions | KsketchError] = {}
        self._reached: dict[tuple[str, bool], Positions] = {}

    def partitions(self, sketch: str) -> list[Partition]:
        return self._topics.partitions(self._sketches[sketch].topics)

    def ends(self, sketch: str) -> Positions:
        if sketch not in self._ends:
            try:
                self._ends[sketch] = self._topics.end_offsets(self._sketches[sketch].topics)
            except KsketchError as error:  # kept too, so that a dead broker is waited for once
                self._ends[sketch] = error
        if isinstance(ends := self._ends[sketch], KsketchError):
            raise ends
        return ends

    def counted(self, sketch: str) -> Positions:
        """No less than any worker has counted: another's partition may be read to its end."""
        live = self._views.live_positions(sketch)
        return live if live.keys() >= set(self.partitions(sketch)) else self.ends(sketch) | live

    def reached(self, sketch: str, *, durable: bool) -> Positions:
        if (sketch, durable) not in self._reached:
            positions = self._views.positions(sketch, self.partitions(sketch), durable=durable)
            self._reached[sketch, durable] = positions
        return self._reached[sketch, durable]

    def obstacle(self, targets: Mapping[str, Positions], *, durable: bool) -> str | None:
        """What keeps some sketch from its target."""
        found = (behind(s, self.reached(s, durable=durable), to) for s, to in targets.items())
        return next(filter(None, found), None)

    def worth_saving(self, targets: Mapping[str, Positions]) -> bool:
        """Whether a checkpoint now would bring one of this worker's shards to its target."""
        return any(
            self.reached(sketch, durable=True).get(partition, -1)
            < target.get(partition, -1)
            <= live
            for sketch, target in targets.items()
            for partition, live in self._views.live_positions(sketch).items()
        )

    def saved_by_all(self, sketches: Iterable[str]) -> tuple[Positions, set[Partition]]:
        """The offset up to which every sketch has saved each partition, and those with none."""
        positions: Positions = {}
        missing = set()
        for sketch in sketches:
            saved = self.reached(sketch, durable=True)
            missing |= set(self.partitions(sketch)) - saved.keys()
            positions |= {p: min(offset, positions.get(p, offset)) for p, offset in saved.items()}
        return {p: offset for p, offset in positions.items() if p not in missing}, missing

    def view(self, sketch: str) -> View:
        return self._views.build(sketch, self.partitions(sketch))


def behind(sketch: str, reached: Positions, target: Positions) -> str | None:
    """What keeps `reached` from being an answer. With no shard at all, zeros would mislead."""
    for partition, offset in target.items():
        if partition not in reached:
            return f"sketch {sketch!r} has no shard for {partition}"
        if reached[partition] < offset:
            return f"sketch {sketch!r} is at offset {reached[partition]} of {offset} in {partition}"
    return None if reached else f"sketch {sketch!r} has no shards yet"
