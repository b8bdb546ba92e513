"""The live traffic of `ksketch demo --stay`: the flights again, with present timestamps.

The replay has its own topic and sketches, so it changes none of the walkthrough's totals. It has no
thread: the demo's main thread sends whatever is due several times a second.
"""

import time
from collections.abc import Mapping, Sequence
from itertools import cycle

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from ...errors import KsketchError
from .flights import Flight, flight_as_json

REPLAY_TOPIC = "flights-replayed"
FLIGHTS_PER_SECOND = 100  # about one day's flights for each time bucket
BACKFILL_MINUTES = 10  # enough for the movers of 5 minutes, which compare two such spans

_BUCKET_SECONDS = 10
_KEEP = BACKFILL_MINUTES * 60 // _BUCKET_SECONDS + 2  # the oldest and the newest are partial
_BACKFILL_MS = BACKFILL_MINUTES * 60_000
_FLIGHT_INTERVAL_MS = 1000 // FLIGHTS_PER_SECOND
_DELIVERY_TIMEOUT_SECONDS = 60

# The live page opens on `default`, whose few groups have room to count every key exactly.
# `small-table` has no groups and fewer columns than keys, so that its intervals show.
REPLAY_CONFIG = f"""
[sketch.default]
topics = ["{REPLAY_TOPIC}"]
format = "json"
group = "airline"
key_field = "aircraft"
delta_field = "delay"
epsilon = 0.001
candidates = 256
window = "{_BUCKET_SECONDS}s"
keep = {_KEEP}
watch_top = 10
watch_last = "5m"

[sketch.small-table]
topics = ["{REPLAY_TOPIC}"]
format = "json"
key_field = "aircraft"
delta_field = "delay"
epsilon = 0.001
candidates = 256
window = "{_BUCKET_SECONDS}s"
keep = {_KEEP}

[sketch.flights-by-delay]
topics = ["{REPLAY_TOPIC}"]
format = "json"
key_field = "delay"
count = true
key_type = "int"
range = "-60:1439"
epsilon = 0.001
candidates = 256
window = "{_BUCKET_SECONDS}s"
keep = {_KEEP}
"""


class FlightReplay:
    """Sends the flights to `REPLAY_TOPIC` at a steady rate, and starts again after the last."""

    def __init__(
        self, producer: Producer, flights: Sequence[Flight], airlines: Mapping[str, str]
    ) -> None:
        self._producer = producer
        self._flights = cycle(flights)
        self._airlines = airlines
        self._next_timestamp = 0
        self._delivery_error: KafkaError | None = None

    def send_due(self) -> None:
        """Send the flights that are due by the clock."""
        self.send_until(time.time_ns() // 1_000_000)

    def send_until(self, now_ms: int) -> None:
        """Send the flights that are due before `now_ms`, and wait until the broker has them.

        No flight is dated more than `BACKFILL_MINUTES` ago. So the first call fills the recent time
        buckets, and a call after the machine has slept sends no more than the broker keeps.
        """
        earliest = now_ms - _BACKFILL_MS
        latest = now_ms + _FLIGHT_INTERVAL_MS  # is passed only if the clock was set back
        self._next_timestamp = min(max(self._next_timestamp, earliest), latest)
        try:
            while self._next_timestamp < now_ms:
                self._send_next()
        except (KafkaException, BufferError) as error:
            raise _replay_error(error) from None
        if self._producer.flush(_DELIVERY_TIMEOUT_SECONDS):
            raise _replay_error("the embedded broker does not answer")
        if self._delivery_error is not None:
            raise _replay_error(self._delivery_error.str())

    def _send_next(self) -> None:
        flight = next(self._flights)
        self._producer.produce(
            REPLAY_TOPIC,
            flight_as_json(flight, self._airlines),
            timestamp=self._next_timestamp,
            on_delivery=self._on_delivery,
        )
        self._next_timestamp += _FLIGHT_INTERVAL_MS

    def _on_delivery(self, error: KafkaError | None, _: Message) -> None:
        if error is not None:
            self._delivery_error = error


def _replay_error(cause: object) -> KsketchError:
    return KsketchError(f"the replay of the flights has stopped: {cause}; run the demo again")
