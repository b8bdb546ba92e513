"""Decides where each partition's records come from: the host's consumer, or the plugin's own.

The host's records are counted only where their offsets prove that none is missing. A host may
start ahead of the snapshot or behind it, seek, pause or fall behind, and a hole in its offsets may
be harmless or not. In all of those cases the plugin's reader fetches the partition itself, and it
rests again once the host is level with it. So the host affects the traffic, and never a count.
"""

import time
from dataclasses import dataclass

from ..decoding.record_batch import RecordBatch, RefetchRequiredError
from ..kafka.fetcher import MAX_POLL_RECORDS, Fetcher
from ..kafka_types import ClusterMetadata, TopicPartition

MAX_HOST_LAG_SECONDS = 1.0  # how long the host may take to bring records that are known to be there
MIN_FETCH_SECONDS = 5.0  # how long the reader stays, because one hole is seldom the last
TAKE_SECONDS = 1.0  # a slow decoder must not keep the thread from its other work, or from closing


@dataclass
class _Track:
    calm_from: float
    host_offset: int = -1  # the next that the host will be given
    goal: tuple[int, float] | None = None  # an offset to reach, and since when
    beyond: tuple[int, float] = -1, 0.0  # a position past the partition's end, and since when


class SourceSelector:
    def __init__(self, fetcher: Fetcher, cluster: ClusterMetadata) -> None:
        self._fetcher, self._cluster = fetcher, cluster
        self._tracks: dict[TopicPartition, _Track] = {}

    def process_host_records(self, runs: list[RecordBatch], now: float) -> None:
        """Records that the host has been given."""
        deadline = time.monotonic() + TAKE_SECONDS
        for batch in runs:
            if batch.partition in self._fetcher.positions:
                track = self._track(batch.partition, now)
                if not self._take(batch, track, deadline):
                    self._wake(batch.partition, track, now)
        self._fetcher.flush()

    def update(self, now: float, *, hurried: bool) -> None:
        """`hurried` says that someone waits for an answer, who may be the host itself."""
        fetcher, ends = self._fetcher, self._cluster.known_end_offsets
        for partition in self._tracks.keys() - fetcher.positions.keys():
            del self._tracks[partition]
        for partition, position in fetcher.positions.items():
            track = self._track(partition, now)
            if partition in fetcher.waiting:
                continue
            if partition in fetcher.fetching:
                self._rest_if_level(partition, track, position, now)
            else:
                end = ends.get(partition, position)
                self._wake_if_late(
                    partition, track, end, now, 0 if hurried else MAX_HOST_LAG_SECONDS
                )

    def _take(self, batch: RecordBatch, track: _Track, deadline: float) -> bool:
        """False if the partition must be fetched."""
        fetcher, partition = self._fetcher, batch.partition
        went_back = batch.offsets[0] < track.host_offset  # a seek, or a truncated log
        track.host_offset = batch.offsets[-1] + 1
        if partition in fetcher.waiting:
            return True
        position = fetcher.positions[partition]
        batch = batch.from_offset(position)
        whole = not batch.offsets or track.host_offset - position == len(batch.offsets)
        if went_back or not whole:
            return False
        try:
            for start in range(0, len(batch.offsets), MAX_POLL_RECORDS):
                if time.monotonic() > deadline:
                    return False
                if partition not in fetcher.waiting:
                    fetcher.process(batch.slice(start, start + MAX_POLL_RECORDS))
        except RefetchRequiredError:
            return False
        return True

    def _rest_if_level(
        self, partition: TopicPartition, track: _Track, position: int, now: float
    ) -> None:
        """Level is to reach, within the patience, where the reader was."""
        if now < track.calm_from:
            return
        if track.goal is None or now - track.goal[1] >= MAX_HOST_LAG_SECONDS:
            track.goal = position, now
        if track.host_offset >= track.goal[0]:
            track.goal = None
            self._fetcher.pause(partition)

    def _wake_if_late(
        self, partition: TopicPartition, track: _Track, end: int, now: float, patience: float
    ) -> None:
        position = self._fetcher.positions[partition]
        if track.goal is None or position >= track.goal[0]:
            track.goal = (end, now) if end > position else None
        # An end below the position is out of date at first. If it stays, the log was truncated.
        if end >= position or track.beyond[0] != position:
            track.beyond = position, now
        late = track.goal is not None and now - track.goal[1] >= patience
        if late or now - track.beyond[1] >= MIN_FETCH_SECONDS:
            self._wake(partition, track, now)

    def _wake(self, partition: TopicPartition, track: _Track, now: float) -> None:
        track.calm_from, track.goal, track.beyond = now + MIN_FETCH_SECONDS, None, (-1, now)
        self._fetcher.resume(partition)

    def _track(self, partition: TopicPartition, now: float) -> _Track:
        if partition not in self._tracks:
            self._tracks[partition] = _Track(calm_from=now + MIN_FETCH_SECONDS)
        return self._tracks[partition]
