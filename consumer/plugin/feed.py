"""Decides where each partition's records come from: the host's consumer, or the plugin's own.

The host's records are counted only where their offsets prove that none is missing. A host may
start ahead of the snapshot or behind it, seek, pause or fall behind, and a hole in its offsets may
be harmless or not. In all of those cases the plugin's reader fetches the partition itself, and it
rests again once the host is level with it. So the host affects the traffic, and never a count.
"""

import time
from dataclasses import dataclass

from ..kafka.reader import BATCH, Reader
from ..records.headers import BorrowedError
from ..records.runs import Partition, Run
from ..state.source import Source

PATIENCE_SECONDS = 1.0  # how long the host may take to bring records that are known to be there
CALM_SECONDS = 5.0  # how long the reader stays, because one hole is seldom the last
TAKE_SECONDS = 1.0  # a slow decoder must not keep the thread from its other work, or from closing


@dataclass
class _Track:
    calm_from: float
    host_offset: int = -1  # the next that the host will be given
    goal: tuple[int, float] | None = None  # an offset to reach, and since when
    beyond: tuple[int, float] = -1, 0.0  # a position past the partition's end, and since when


class Feed:
    def __init__(self, reader: Reader, source: Source) -> None:
        self._reader, self._source = reader, source
        self._tracks: dict[Partition, _Track] = {}

    def take(self, runs: list[Run], now: float) -> None:
        """Records that the host has been given."""
        deadline = time.monotonic() + TAKE_SECONDS
        for run in runs:
            if run.partition in self._reader.positions:
                track = self._track(run.partition, now)
                if not self._take(run, track, deadline):
                    self._wake(run.partition, track, now)
        self._reader.settle()

    def steer(self, now: float, *, hurried: bool) -> None:
        """`hurried` says that someone waits for an answer, who may be the host itself."""
        reader, ends = self._reader, self._source.known_ends
        for partition in self._tracks.keys() - reader.positions.keys():
            del self._tracks[partition]
        for partition, position in reader.positions.items():
            track = self._track(partition, now)
            if partition in reader.waiting:
                continue
            if partition in reader.fetching:
                self._rest_if_level(partition, track, position, now)
            else:
                end = ends.get(partition, position)
                self._wake_if_late(partition, track, end, now, 0 if hurried else PATIENCE_SECONDS)

    def _take(self, run: Run, track: _Track, deadline: float) -> bool:
        """False if the partition must be fetched."""
        reader, partition = self._reader, run.partition
        went_back = run.offsets[0] < track.host_offset  # a seek, or a truncated log
        track.host_offset = run.offsets[-1] + 1
        if partition in reader.waiting:
            return True
        position = reader.positions[partition]
        run = run.since(position)
        whole = not run.offsets or track.host_offset - position == len(run.offsets)
        if went_back or not whole:
            return False
        try:
            for start in range(0, len(run.offsets), BATCH):
                if time.monotonic() > deadline:
                    return False
                if partition not in reader.waiting:
                    reader.fold(run.part(start, start + BATCH))
        except BorrowedError:
            return False
        return True

    def _rest_if_level(
        self, partition: Partition, track: _Track, position: int, now: float
    ) -> None:
        """Level is to reach, within the patience, where the reader was."""
        if now < track.calm_from:
            return
        if track.goal is None or now - track.goal[1] >= PATIENCE_SECONDS:
            track.goal = position, now
        if track.host_offset >= track.goal[0]:
            track.goal = None
            self._reader.rest(partition)

    def _wake_if_late(
        self, partition: Partition, track: _Track, end: int, now: float, patience: float
    ) -> None:
        position = self._reader.positions[partition]
        if track.goal is None or position >= track.goal[0]:
            track.goal = (end, now) if end > position else None
        # An end below the position is out of date at first. If it stays, the log was truncated.
        if end >= position or track.beyond[0] != position:
            track.beyond = position, now
        late = track.goal is not None and now - track.goal[1] >= patience
        if late or now - track.beyond[1] >= CALM_SECONDS:
            self._wake(partition, track, now)

    def _wake(self, partition: Partition, track: _Track, now: float) -> None:
        track.calm_from, track.goal, track.beyond = now + CALM_SECONDS, None, (-1, now)
        self._reader.fetch(partition)

    def _track(self, partition: Partition, now: float) -> _Track:
        if partition not in self._tracks:
            self._tracks[partition] = _Track(calm_from=now + CALM_SECONDS)
        return self._tracks[partition]
