"""Decides where each partition's records come from: the host's consumer, or the plugin's fetcher.

The host's records are counted only where their offsets prove that none is missing. A host may
start ahead of the snapshot or behind it, seek, pause or fall behind, and a hole in its offsets may
be harmless or not. In all of those cases the fetcher reads the partition itself, and it pauses
again once the host has caught up with it. So the host affects the traffic, and never a count.

While the fetcher is far from the host, as on a backlog, the host's records are of no use. They are
then not even looked at, and the host only reports its position now and then.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

from ..decoding.record_batch import RecordBatch, RefetchRequiredError
from ..kafka.fetcher import Fetcher
from ..kafka_types import ClusterMetadata, Positions, TopicPartition

MAX_HOST_LAG_SECONDS = 1.0  # how long the host may take to poll records that are known to be there
MIN_FETCH_SECONDS = 5.0  # how long the fetcher stays on, because one hole is seldom the last
FAR_OFFSETS = 20_000  # beyond this distance from the fetcher, the host's records are not wanted
# Limits one `process_host_records` call, so that a slow decoder cannot delay other work or `close`.
MAX_PROCESS_SECONDS = 1.0


class _TimedOffset(NamedTuple):
    """An offset, and when it was noted."""

    offset: int
    since: float


@dataclass
class _PartitionState:
    """What the selector knows of the host's progress in one partition."""

    fetch_until: float  # the fetcher is not paused before this time
    first_position: int  # stands in for the host's offset until that is known
    host_offset: int = -1  # the offset after the last record that the host has polled
    is_wanted: bool = True  # whether the host's records are
    # The offset that the host should reach next. While the fetcher runs, it is a recent position of
    # the fetcher. While the fetcher is paused, it is a recent end offset.
    target: _TimedOffset | None = None
    # The shard's position, and since when it has stayed beyond the partition's end offset.
    beyond_end: _TimedOffset = _TimedOffset(-1, 0.0)  # noqa: RUF009 - it is immutable


class SourceSelector:
    """The switch, for each partition, between the host's records and the fetcher's."""

    def __init__(self, fetcher: Fetcher, cluster: ClusterMetadata) -> None:
        self._fetcher = fetcher
        self._cluster = cluster
        self._states: dict[TopicPartition, _PartitionState] = {}

    def process_host_records(self, batches: list[RecordBatch], now: float) -> None:
        """Count the records that the host has polled, or else start fetching their partition."""
        deadline = time.monotonic() + MAX_PROCESS_SECONDS
        for batch in batches:
            if batch.partition in self._fetcher.positions:  # it is assigned and restored
                state = self._state_of(batch.partition, now)
                if not self._try_to_process(batch, state, deadline):
                    self._start_fetching(batch.partition, state, now)

    def update(
        self, now: float, host_positions: Positions, *, query_waiting: bool
    ) -> frozenset[TopicPartition]:
        """Pause the fetcher where the host has caught up, and resume it where the host lags.

        Return the partitions whose records are wanted from the host.

        With `query_waiting` no lag is allowed, because the host's own loop may be waiting for the
        answer, and so not polling.
        """
        fetcher = self._fetcher
        end_offsets = self._cluster.known_end_offsets
        max_lag_seconds = 0 if query_waiting else MAX_HOST_LAG_SECONDS
        for partition in self._states.keys() - fetcher.positions.keys():
            del self._states[partition]
        for partition, position in fetcher.positions.items():
            state = self._state_of(partition, now)
            if not state.is_wanted:
                state.host_offset = host_positions.get(partition, state.host_offset)
            if partition in fetcher.waiting:
                continue
            if partition in fetcher.fetching:
                self._pause_if_caught_up(partition, state, position, now)
            else:
                end_offset = end_offsets.get(partition, position)
                self._fetch_if_lagging(partition, state, end_offset, now, max_lag_seconds)
            host_offset = state.first_position if state.host_offset < 0 else state.host_offset
            is_near = abs(position - host_offset) <= FAR_OFFSETS
            state.is_wanted = is_near or partition not in fetcher.fetching
        return frozenset(partition for partition, state in self._states.items() if state.is_wanted)

    def _try_to_process(self, batch: RecordBatch, state: _PartitionState, deadline: float) -> bool:
        """Count a batch of the host's records. Return False if the partition must be fetched."""
        fetcher = self._fetcher
        partition = batch.partition
        went_back = batch.first_offset < state.host_offset  # a seek, or a truncated log
        state.host_offset = batch.next_offset
        if partition in fetcher.waiting:  # after a RetriableError, the fetcher retries by itself
            return True
        position = fetcher.positions[partition]
        uncounted = batch.from_offset(position)
        count = len(uncounted)
        has_hole = count > 0 and count != state.host_offset - position
        if went_back or has_hole:
            return False
        try:
            rest: RecordBatch | None = uncounted
            while rest:
                if time.monotonic() > deadline:
                    return False
                rest = fetcher.process(rest)
        except RefetchRequiredError:
            return False
        return True

    def _pause_if_caught_up(
        self, partition: TopicPartition, state: _PartitionState, position: int, now: float
    ) -> None:
        """Pause the fetcher once the host is at most MAX_HOST_LAG_SECONDS behind it."""
        if now < state.fetch_until:
            return
        if state.target is None or now - state.target.since >= MAX_HOST_LAG_SECONDS:
            state.target = _TimedOffset(position, now)
        if state.target.offset <= state.host_offset <= position:
            state.target = None
            self._fetcher.stop_fetching(partition)

    def _fetch_if_lagging(
        self,
        partition: TopicPartition,
        state: _PartitionState,
        end_offset: int,
        now: float,
        max_lag_seconds: float,
    ) -> None:
        """Resume the fetcher if the host is slow to reach an end offset, or the log has shrunk."""
        position = self._fetcher.positions[partition]
        if state.target is None or position >= state.target.offset:
            state.target = _TimedOffset(end_offset, now) if end_offset > position else None
        is_lagging = state.target is not None and now - state.target.since >= max_lag_seconds

        # An end offset below the position may just be out of date. If it stays there while the
        # position does not move, the log may have been truncated, which only a fetch can confirm.
        if end_offset >= position or state.beyond_end.offset != position:
            state.beyond_end = _TimedOffset(position, now)
        may_be_truncated = now - state.beyond_end.since >= MIN_FETCH_SECONDS

        if is_lagging or may_be_truncated:
            self._start_fetching(partition, state, now)

    def _start_fetching(
        self, partition: TopicPartition, state: _PartitionState, now: float
    ) -> None:
        """Have the fetcher read the partition, for at least MIN_FETCH_SECONDS from now."""
        state.fetch_until = now + MIN_FETCH_SECONDS
        state.target = None
        state.beyond_end = _TimedOffset(-1, now)
        self._fetcher.start_fetching(partition)

    def _state_of(self, partition: TopicPartition, now: float) -> _PartitionState:
        """Return the partition's state, which is new if the partition has just been restored."""
        if partition not in self._states:
            position = self._fetcher.positions[partition]
            self._states[partition] = _PartitionState(now + MIN_FETCH_SECONDS, position)
        return self._states[partition]
