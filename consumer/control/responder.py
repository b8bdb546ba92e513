"""Takes requests, holds each until the shards are far enough on, and gives it one reply.

It never waits: a held request is looked at again on each call to `replies`.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from sketch_core import CounterOverflowError

from ..errors import KsketchError, QueryError
from ..instruments import Instruments
from ..logs import Throttle
from ..settings.model import DEFAULT_SKETCH, SketchSettings
from ..state.checkpoints import Checkpointer
from ..state.view import Views
from ..text import unknown
from . import wire
from .answers import answer, coverage
from .progress import Positions, Progress, Topics, behind
from .requests import MAX_ID_LENGTH, Checkpoint, Request, RequestId, read_id, read_request

MAX_WAITING = 256
CLOCK_SKEW_SECONDS = 30.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.005, 0.1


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
    targets: dict[str, Positions]  # for each sketch, the offsets to reach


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
    def pause_seconds(self) -> float:
        """How long until held requests are worth another look.

        Each look takes the GIL from ingest, so one that waits out a backlog gets few.
        """
        if not self._waiting:
            return _LONGEST_PAUSE
        waited = self._clock() - self._waiting[-1].exchange.arrived
        return min(_LONGEST_PAUSE, max(_SHORTEST_PAUSE, waited / 10))

    def replies(self, arrivals: Sequence[Incoming] = ()) -> Iterator[Reply]:
        """Take these requests, and yield each reply as soon as it is settled. Read to the end."""
        progress = Progress(self._sketches, self._topics, self._views)
        held, self._waiting = self._waiting, []
        for waiting in held:
            yield from self._attempt(waiting.exchange, partial(self._settle, waiting, progress))
        for incoming in arrivals:
            key = incoming.key if len(incoming.key or b"") <= MAX_ID_LENGTH else None
            exchange = _Exchange(key, wire.encoding_of(incoming.payload), self._clock())
            yield from self._attempt(exchange, partial(self._admit, exchange, incoming, progress))

    def abandon(self) -> list[Reply]:
        """An error for each request that is still held."""
        held, self._waiting = self._waiting, []
        error = QueryError("unavailable", "the worker is stopping; ask again")
        return [self._refuse(waiting.exchange, error) for waiting in held]

    def _attempt(
        self, exchange: _Exchange, step: Callable[[], wire.Document | None]
    ) -> list[Reply]:
        """The request's reply, or none if `step` holds the request."""
        try:
            body = step()
            return [] if body is None else [self._reply(exchange, "ok", {"ok": True, **body})]
        except QueryError as error:
            refusal = error
        except CounterOverflowError as error:
            refusal = QueryError("refused", f"across the shards, {error}")
        except KsketchError as error:
            refusal = QueryError("unavailable", str(error))
        except Exception as error:  # noqa: BLE001 - no request may stop the worker
            self._throttle.warn("internal", "a %s request failed: %r", exchange.op, error)
            refusal = QueryError("internal", "a fault in ksketch; see its log")
        return [self._refuse(exchange, refusal)]

    def _admit(
        self, exchange: _Exchange, incoming: Incoming, progress: Progress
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
        targets: dict[str, Positions] = {sketch: {} for sketch in self._sketches_of(request)}
        if request.fresh or isinstance(request, Checkpoint):
            target_of = progress.ends if request.fresh else progress.counted
            targets = {sketch: target_of(sketch) for sketch in targets}
        return self._settle(_Waiting(exchange, request, targets), progress)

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

    def _settle(self, waiting: _Waiting, progress: Progress) -> wire.Document | None:
        """The reply's body; or None, with the request held."""
        request = waiting.request
        obstacle = progress.obstacle(waiting.targets, durable=isinstance(request, Checkpoint))
        if isinstance(request, Checkpoint):
            if obstacle is None:
                return {"results": [], **coverage(*progress.saved_by_all(waiting.targets))}
            if failure := self._checkpointer.failure_since(waiting.exchange.arrived):
                raise failure
            if progress.worth_saving(waiting.targets):
                self._checkpointer.request()
        elif obstacle is None:
            (sketch,) = waiting.targets
            view = progress.view(sketch)
            # A shard can be taken away between the check and the view.
            obstacle = behind(sketch, view.positions, waiting.targets[sketch])
            if obstacle is None:
                return answer(request, view)

        if self._clock() - waiting.exchange.arrived >= request.timeout_seconds:
            raise QueryError(
                "timeout",
                f"after {request.timeout_seconds:g} s, {obstacle}; allow more time, "
                "and if there are several workers, check that they share one --checkpoint-dir",
            )
        if len(self._waiting) >= MAX_WAITING:
            raise QueryError("busy", f"{MAX_WAITING} requests are waiting already; ask again later")
        self._waiting.append(waiting)
        return None

    def _refuse(self, exchange: _Exchange, error: QueryError) -> Reply:
        return self._reply(exchange, error.code, wire.error_body(error))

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
