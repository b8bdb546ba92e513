"""This worker in its group: which partitions are its own, and the group's offsets.

The group's consumer fetches nothing. Its callbacks assign it no partitions and pass them to the
reader instead, so a rebalance never waits for a restore. Every method runs on the thread that
polls.
"""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

import confluent_kafka
from confluent_kafka import Consumer, KafkaError, KafkaException

from ..kafka_types import TopicPartition
from ..logs import log
from ..metrics import Metrics
from ..state.checkpoint import Checkpointer
from ..state.engine import Engine
from ..state.owned_shard import OwnedShard
from .client_factory import ClientFactory, raise_if_fatal
from .fetcher import Fetcher

REVOKE_TIMEOUT_SECONDS = 5.0
_HOUSEKEEPING_SECONDS = 0.5
_IDLE_MEMBER_MS = 2000


class GroupMember:
    def __init__(
        self,
        group: str,
        clients: ClientFactory,
        engine: Engine,
        fetcher: Fetcher,
        checkpointer: Checkpointer,
        metrics: Metrics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._group, self._clients, self._clock = group, clients, clock
        self._engine, self._fetcher, self._checkpointer = engine, fetcher, checkpointer
        self._metrics = metrics
        self._assigned: set[TopicPartition] = set()
        self._committed: dict[TopicPartition, int] = {}
        self._next_chores = 0.0
        self.joined = False

    def poll(self, consumer: Consumer) -> None:
        """Serve the callbacks. Call it between the reader's batches."""
        if (event := consumer.poll(0)) is not None and (error := event.error()) is not None:
            raise_if_fatal(error, self._clients, self._group, event.topic())
        if (now := self._clock()) >= self._next_chores:
            self._next_chores = now + _HOUSEKEEPING_SECONDS
            self._commit(consumer, self._engine.owned_shards())
            self._fetcher.housekeeping(now)

    def on_assign(self, consumer: Consumer, assigned: list[confluent_kafka.TopicPartition]) -> None:
        consumer.incremental_assign([])
        self._gain(_partitions(assigned))

    def _gain(self, partitions: list[TopicPartition]) -> None:
        for partition in partitions:
            self._committed.pop(partition, None)
        self._metrics.gained.inc(len(partitions))
        self._assigned |= set(partitions)
        self._fetcher.add_partitions(partitions)
        self.joined = True

    def on_revoke(self, consumer: Consumer, revoked: list[confluent_kafka.TopicPartition]) -> None:
        try:
            self._revoke(consumer, _partitions(revoked))
        finally:
            consumer.incremental_unassign([])

    def _revoke(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._metrics.handed_over.inc(len(self._assigned.intersection(partitions)))
        self._assigned -= set(partitions)
        self._fetcher.remove_partitions(partitions)
        if owned_shards := self._engine.release(partitions):
            log.info("handing over %s", _listed(partitions))
            if not self._checkpointer.save_within(owned_shards, REVOKE_TIMEOUT_SECONDS):
                log.warning(
                    "not all of %s could be saved in time; the next owner reads on from the "
                    "last checkpoint",
                    _listed(partitions),
                )
            self._commit(consumer, owned_shards)

    def set_assignment(self, consumer: Consumer, wanted: frozenset[TopicPartition]) -> None:
        """Own just these, where the assignment is that of another program's consumer."""
        if gone := sorted(self._assigned - wanted):
            self._revoke(consumer, gone)
        self._gain(sorted(wanted - self._assigned))

    def on_lost(self, consumer: Consumer, lost: list[confluent_kafka.TopicPartition]) -> None:
        consumer.incremental_unassign([])
        self._lose(_partitions(lost))

    def _lose(self, partitions: list[TopicPartition]) -> None:
        self.joined = False
        self._metrics.lost.inc(len(self._assigned.intersection(partitions)))
        self._assigned -= set(partitions)
        if partitions:
            self._fetcher.remove_partitions(partitions)
            self._engine.discard(partitions)
            log.warning(
                "the group took away %s; the next owner reads on from the last checkpoint",
                _listed(partitions),
            )

    def lose_all(self) -> None:
        """For a consumer that has failed, and gives no more callbacks."""
        self._lose(sorted(self._assigned))

    def on_statistics(self, text: str) -> None:
        """Under group.protocol=consumer, a member that gets no partition gets no callback.

        It joins with its first heartbeat, so a while in touch with its coordinator must do.
        """
        if not self.joined:
            group = json.loads(text).get("cgrp", {})
            self.joined = group.get("state") == "up" and group["stateage"] >= _IDLE_MEMBER_MS

    def on_commit(
        self, error: KafkaError | None, results: list[confluent_kafka.TopicPartition]
    ) -> None:
        for result in results:
            if error is not None or result.error is not None:
                self._committed.pop(TopicPartition(result.topic, result.partition), None)

    def _commit(self, consumer: Consumer, owned_shards: Iterable[OwnedShard]) -> None:
        """For lag tools, and as a witness: a restore reads its offset from the snapshot."""
        saved: dict[TopicPartition, dict[str, int]] = defaultdict(dict)
        for owned_shard in owned_shards:
            offset = owned_shard.saved_offset
            saved[owned_shard.partition][owned_shard.shard.id.sketch] = (
                -1 if offset is None else offset
            )
        lowest = {partition: min(offsets.values()) for partition, offsets in saved.items()}
        changed = {p: at for p, at in lowest.items() if at >= 0 and at != self._committed.get(p)}
        if changed:
            with suppress(KafkaException):
                offsets = [
                    confluent_kafka.TopicPartition(*p, at, " ".join(saved[p]))
                    for p, at in changed.items()
                ]
                consumer.commit(offsets=offsets, asynchronous=True)
                self._committed |= changed


def _partitions(listed: list[confluent_kafka.TopicPartition]) -> list[TopicPartition]:
    return [TopicPartition(each.topic, each.partition) for each in listed]


def _listed(partitions: list[TopicPartition]) -> str:
    return ", ".join(map(str, partitions))
