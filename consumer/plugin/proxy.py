"""The host's consumer, as the host goes on using it.

Every call is passed on unchanged. The plugin itself calls only `assignment` on that consumer, and
only on the host's thread, because the binding makes other threads wait for a `poll` to end.
"""

from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any, Self

import confluent_kafka
from confluent_kafka import Consumer, KafkaException, Message

from ..kafka_types import TopicPartition
from ..logs import log
from .runner import LocalQueries, PluginRunner

_LOOK_SECONDS = 0.25
_ASSIGNING = {"assign", "unassign", "incremental_assign", "incremental_unassign", "unsubscribe"}
_Callback = Callable[[Consumer, list[confluent_kafka.TopicPartition]], None]


class AttachedConsumer:
    """What `attach` returns. It has every method of the consumer, and `sketches`."""

    def __init__(
        self,
        consumer: Consumer,
        runner: PluginRunner,
        on_error: Callable[[Exception], object] | None,
        *,
        shares_records: bool,
    ) -> None:
        self._consumer, self._runner, self._host_buffer = consumer, runner, runner.host_buffer
        self._on_error, self._sharing = on_error, shares_records
        self._next_look = 0.0
        self.sketches = LocalQueries(runner)

    def poll(self, *arguments: Any, **keywords: Any) -> Message | None:
        if monotonic() >= self._next_look:
            self._look()
        message = self._consumer.poll(*arguments, **keywords)
        if message is not None and self._sharing:
            self._host_buffer.put(message)
        return message

    def consume(self, *arguments: Any, **keywords: Any) -> list[Message]:
        if monotonic() >= self._next_look:
            self._look()
        messages = self._consumer.consume(*arguments, **keywords)
        if messages and self._sharing:
            self._host_buffer.put_all(messages)
        return messages

    def subscribe(
        self,
        topics: list[str],
        on_assign: _Callback | None = None,
        on_revoke: _Callback | None = None,
        on_lost: _Callback | None = None,
    ) -> None:
        """The callbacks tell of a change even while the host is blocked in one long `poll`."""

        def heard(callback: _Callback | None, *, gained: bool) -> _Callback:
            def hear(consumer: Consumer, partitions: list[confluent_kafka.TopicPartition]) -> None:
                known, changed = self._host_buffer.assignment or frozenset(), self._ours(partitions)
                self._host_buffer.assignment = known | changed if gained else known - changed
                self._next_look = 0.0
                if callback is not None:
                    callback(consumer, partitions)

            return hear

        # With no on_lost, the binding calls on_revoke for lost partitions too.
        lost = {} if on_lost is None else {"on_lost": heard(on_lost, gained=False)}
        self._consumer.subscribe(
            topics, heard(on_assign, gained=True), heard(on_revoke, gained=False), **lost
        )
        unheard = sorted(self._host_buffer.topics.difference(topics))
        if unheard and not any(topic.startswith("^") for topic in topics):
            log.warning("%s will not be counted here; subscribe to it too", ", ".join(unheard))

    def close(self) -> None:
        """Close the consumer, and take a last checkpoint."""
        try:
            self._consumer.close()
        finally:
            self._runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getattr__(self, name: str) -> Any:
        if name in _ASSIGNING:
            self._next_look = 0.0
        return getattr(self._consumer, name)

    def _look(self) -> None:
        """Before a poll, so that whatever `on_error` raises costs the host no record."""
        self._next_look = monotonic() + _LOOK_SECONDS
        if (failure := self._runner.failure) is not None:
            self._sharing, on_error, self._on_error = False, self._on_error, None
            if on_error is not None:
                on_error(failure)
            return
        with suppress(KafkaException, RuntimeError):  # the host's own call will tell it
            self._host_buffer.assignment = self._ours(self._consumer.assignment())

    def _ours(self, partitions: list[confluent_kafka.TopicPartition]) -> frozenset[TopicPartition]:
        topics = self._host_buffer.topics
        return frozenset(
            TopicPartition(p.topic, p.partition) for p in partitions if p.topic in topics
        )
