"""Takes requests, holds each until the shards are far enough on, and gives it one reply.

It never waits: a held request is looked at again on each call to `replies`.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

from sketch_core import CounterOverflowError

from ..errors import KsketchError, QueryError
from ..instruments import Instruments
from ..logs import Throttle
from ..records.runs import Partition
from ..settings.model import DEFAULT_SKETCH, SketchSettings
from ..state.checkpoints import Checkpointer
from ..state.view import Views
from ..text import unknown
from . import wire
from .answers import answer, coverage
from .requests import MAX_ID_LENGTH, Checkpoint, Request, RequestId, read_id, read_request

MAX_WAITING = 256
CLOCK_SKEW_SECONDS = 30.0


class Topics(Protocol):
    def partitions(self, topics: Iterable[str]) -> list[Partition]:
        """As last seen."""

    def end_offsets(self, topics: Iterable[str]) -> dict[Partition, int]:
        """As the brokers have them now."""


class Incoming(NamedTuple):
    key: bytes | None
    payload: bytes
    age_seconds: float = 0.0


class Reply(NamedTuple):
    key: bytes | None
    payload: bytes


@dataclass
class _Exchange:
    """Enough to reply, however little of the request could be read."""

    key: bytes | None
    encoding: wire.Encoding
    arrived: float
    id: RequestId = None
    op: str = "invalid"


@dataclass
class _Waiting:
    exchange: _Exchange
    request: Request
    targets: dict[str, dict[Partition, int]]  # for each sketch, the offsets to reach


class Responder:
    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        topics: Topics,
        views: Views,
        checkpointer: Checkpointer,
        instruments: Instruments,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._sketches, self._topics, self._views = sketches, topics, views
        self._checkpointer, self._instruments, self._clock = checkpointer, instruments, clock
        self._waiting: list[_Waiting] = []
        self._throttle = Throttle()

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    def replies(self, arrivals: Sequence[Incoming] = ()) -> list[Reply]:
        """Take these requests, and return the reply of every request that is now settled."""
        held, self._waiting = self._waiting, []
        replies = [self._attempt(waiting.exchange, self._settle, waiting) for waiting in held]
        # All of these had arrived before the offsets are looked up, so one look-up serves them.
        end_offsets = cache(self._end_offsets)
        for incoming in arrivals:
            key = incoming.key if len(incoming.key or b"") <= MAX_ID_LENGTH else None
            exchange = _Exchange(key, wire.encoding_of(incoming.payload), self._clock())
            replies.append(self._attempt(exchange, self._admit, exchange, incoming, end_offsets))
        return [reply for reply in replies if reply is not None]

    def abandon(self) -> list[Reply]:
        """An error for each request that is still held."""
        held, self._waiting = self._waiting, []
        error = QueryError("unavailable", "the worker is stopping; ask again")
        return [self._refuse(waiting.exchange, error) for waiting in held]

    def _attempt(
        self, exchange: _Exchange, step: Callable[..., wire.Document | None], *arguments: object
    ) -> Reply | None:
        try:
            body = step(*arguments)
            return None if body is None else self._reply(exchange, "ok", {"ok": True, **body})
        except QueryError as error:
            return self._refuse(exchange, error)
        except CounterOverflowError as error:
            return self._refuse(exchange, QueryError("refused", f"across the shards, {error}"))
        except KsketchError as error:
            return self._refuse(exchange, QueryError("unavailable", str(error)))
        except Exception as error:  # noqa: BLE001 - no request may stop the worker
            self._throttle.warn("internal", "a %s request failed: %r", exchange.op, error)
            return self._refuse(exchange, QueryError("internal", "a fault in ksketch; see its log"))

    def _admit(
        self,
        exchange: _Exchange,
        incoming: Incoming,
        end_offsets: Callable[[str], dict[Partition, int] | KsketchError],
    ) -> wire.Document | None:
        document = wire.decode_request(incoming.payload)
        exchange.id = read_id(document)
        request = read_request(document)
        exchange.op = request.op
        if incoming.age_seconds > request.timeout_seconds + CLOCK_SKEW_SECONDS:
            raise QueryError(
                "expired",
                f"the request was {incoming.age_seconds:.0f} s old when a worker read it; "
                "ask again, and check the clocks if it was new",
            )
        targets = {}
        for sketch in self._sketches_of(request):
            if request.fresh:
                target = end_offsets(sketch)
                if isinstance(target, KsketchError):
                    raise target
            elif isinstance(request, Checkpoint):
                target = self._views.positions(sketch, self._partitions(sketch))
            else:
                target = {}
            targets[sketch] = target
        return self._settle(_Waiting(exchange, request, targets))

    def _end_offsets(self, sketch: str) -> dict[Partition, int] | KsketchError:
        """A failure is returned, so that it is cached too and a dead broker is waited for once."""
        try:
            return self._topics.end_offsets(self._sketches[sketch].topics)
        except KsketchError as error:
            return error

    def _sketches_of(self, request: Request) -> list[str]:
        if request.sketch is not None:
            if request.sketch not in self._sketches:
                raise QueryError("bad_request", unknown("sketch", request.sketch, self._sketches))
            return [request.sketch]
        if len(self._sketches) == 1 or isinstance(request, Checkpoint):
            return list(self._sketches)
        if DEFAULT_SKETCH in self._sketches:
            return [DEFAULT_SKETCH]
        names = ", ".join(self._sketches)
        raise QueryError("bad_request", f"name a sketch; this deployment has {names}")

    def _settle(self, waiting: _Waiting) -> wire.Document | None:
        """The reply's body; or None, with the request held."""
        request = waiting.request
        durable = isinstance(request, Checkpoint)
        obstacle = self._obstacle(waiting, durable=False)
        if obstacle is None and durable and (obstacle := self._obstacle(waiting, durable=True)):
            if failure := self._checkpointer.failure_since(waiting.exchange.arrived):
                raise failure
            self._checkpointer.request()
        if obstacle is None and durable:
            return self._durable_coverage(waiting.targets)
        if obstacle is None:
            (sketch,) = waiting.targets
            view = self._views.build(sketch, self._partitions(sketch))
            # A shard can be taken away between the check and the view.
            obstacle = _behind(sketch, view.positions, waiting.targets[sketch])
            if obstacle is None:
                return answer(request, view)

        if self._clock() - waiting.exchange.arrived >= request.timeout_seconds:
            raise QueryError(
                "timeout", f"after {request.timeout_seconds:g} s, {obstacle}; allow more time"
            )
        if len(self._waiting) >= MAX_WAITING:
            raise QueryError("busy", f"{MAX_WAITING} requests are waiting already; ask again later")
        self._waiting.append(waiting)
        return None

    def _obstacle(self, waiting: _Waiting, *, durable: bool) -> str | None:
        for sketch, target in waiting.targets.items():
            reached = self._views.positions(sketch, self._partitions(sketch), durable=durable)
            if obstacle := _behind(sketch, reached, target):
                return obstacle
        return None

    def _durable_coverage(self, sketches: Iterable[str]) -> wire.Document:
        """For a partition that several sketches read, the offset that all have saved."""
        positions: dict[Partition, int] = {}
        missing = set()
        for sketch in sketches:
            partitions = self._partitions(sketch)
            saved = self._views.positions(sketch, partitions, durable=True)
            missing |= set(partitions) - saved.keys()
            positions |= {p: min(offset, positions.get(p, offset)) for p, offset in saved.items()}
        covered = {p: offset for p, offset in positions.items() if p not in missing}
        return {"results": [], **coverage(covered, missing)}

    def _partitions(self, sketch: str) -> list[Partition]:
        return self._topics.partitions(self._sketches[sketch].topics)

    def _refuse(self, exchange: _Exchange, error: QueryError) -> Reply:
        body = {"ok": False, "error": {"code": error.code, "message": error.message}}
        return self._reply(exchange, error.code, body)

    def _reply(self, exchange: _Exchange, outcome: str, body: wire.Document) -> Reply:
        payload = wire.encode({"id": exchange.id, **body}, exchange.encoding)
        if len(payload) > wire.MAX_REPLY_BYTES:
            raise QueryError(
                "too_large", f"the reply would be over {wire.MAX_REPLY_BYTES} bytes; ask for less"
            )
        self._instruments.queries.labels(exchange.op, outcome).inc()
        seconds = self._clock() - exchange.arrived
        self._instruments.query_seconds.labels(exchange.op).observe(seconds)
        return Reply(exchange.key if exchange.id is None else str(exchange.id).encode(), payload)


def _behind(
    sketch: str, reached: Mapping[Partition, int], target: Mapping[Partition, int]
) -> str | None:
    """What keeps `reached` from being an answer. With no shard at all, zeros would mislead."""
    for partition, offset in target.items():
        if partition not in reached:
            return f"sketch {sketch!r} has no shard for {partition}"
        if reached[partition] < offset:
            return f"sketch {sketch!r} is at offset {reached[partition]} of {offset} in {partition}"
    return None if reached else f"sketch {sketch!r} has no shards yet"
