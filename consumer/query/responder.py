"""Takes requests, holds each until the shards are far enough on, and gives it one reply.

`replies` never waits: it looks at a held request again on each call.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from sketch_core import CounterOverflowError
from sketch_core.worker_api import TimeRange

from ..errors import KsketchError, QueryError
from ..kafka_types import ClusterMetadata
from ..logs import LogThrottle
from ..metrics import Metrics
from ..settings.model import SketchSettings
from ..state.checkpoint import Checkpointer
from ..timing import now_ms
from . import protocol
from .freshness import OffsetLookupCache, RequiredOffsets, describe_lag, required_offsets
from .protocol import MAX_ID_LENGTH, Checkpoint, Request, RequestId, parse_request, parse_request_id
from .reply import build_reply, describe_positions
from .time_range import requested_time_range
from .view import MergedView, StalenessTracker
from .view_builder import ViewBuilder

MAX_PENDING_REQUESTS = 256
CLOCK_SKEW_SECONDS = 30.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.005, 0.1
_WARM_SECONDS = 300.0
_LOAD_AHEAD_SECONDS = 0.25


class RequestOffset(NamedTuple):
    """Where a request is in the control topic."""

    partition: int
    offset: int


class RequestMessage(NamedTuple):
    key: bytes | None
    payload: bytes
    age_seconds: float = 0.0
    place: RequestOffset = RequestOffset(0, 0)


class ReplyMessage(NamedTuple):
    key: bytes | None
    payload: bytes


@dataclass
class _ReplyContext:
    """Enough to reply, however little of the request could be read."""

    key: bytes | None
    encoding: protocol.Encoding
    arrived: float
    id: RequestId = None
    op: str = "invalid"


@dataclass
class _PendingRequest:
    exchange: _ReplyContext
    request: Request
    targets: RequiredOffsets
    place: RequestOffset
    span: TimeRange | None


class Responder:
    def __init__(
        self,
        sketches: Mapping[str, SketchSettings],
        cluster: ClusterMetadata,
        views: ViewBuilder,
        staleness: StalenessTracker,
        checkpointer: Checkpointer,
        metrics: Metrics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._sketches, self._cluster, self._views, self._staleness = (
            sketches,
            cluster,
            views,
            staleness,
        )
        self._checkpointer, self._metrics, self._clock = checkpointer, metrics, clock
        self._waiting: list[_PendingRequest] = []
        self._asked_at = self._loaded_at = -math.inf
        self._throttle = LogThrottle()

    @property
    def pause_seconds(self) -> float:
        """How long until held requests are worth another look.

        Each look takes the GIL from ingest, so one that waits out a backlog gets few.
        """
        if not self._waiting:
            return _LONGEST_PAUSE
        waited = self._clock() - self._waiting[-1].exchange.arrived
        return min(_LONGEST_PAUSE, max(_SHORTEST_PAUSE, waited / 10))

    def replies(self, arrivals: Sequence[RequestMessage] = ()) -> Iterator[ReplyMessage]:
        """Take these requests, and yield each reply as soon as it is settled. Read to the end."""
        progress = OffsetLookupCache(self._sketches, self._cluster, self._views)
        held, self._waiting = self._waiting, []
        for waiting in held:
            yield from self._attempt(
                waiting.exchange, partial(self._try_to_answer, waiting, progress)
            )
        for incoming in arrivals:
            key = incoming.key if len(incoming.key or b"") <= MAX_ID_LENGTH else None
            exchange = _ReplyContext(key, protocol.encoding_of(incoming.payload), self._clock())
            yield from self._attempt(exchange, partial(self._admit, exchange, incoming, progress))
        self._checkpointer.request_checkpoints(self, progress.checkpoint_requests)
        if not (held or arrivals):
            self._load_ahead()

    def pending_offsets(self) -> list[RequestOffset]:
        return [waiting.place for waiting in self._waiting]

    def forget(self, partition: int) -> None:
        """Drop the held requests of a control partition that another worker now reads."""
        self._waiting = [each for each in self._waiting if each.place.partition != partition]

    def answer_blocking(self, payload: bytes, check: Callable[[], None]) -> bytes:
        """The reply to one request, for a caller that can wait. `check` may end the wait."""
        try:
            replies = list(self.replies([RequestMessage(None, payload)]))
            while not replies:
                time.sleep(self.pause_seconds)
                check()
                replies = list(self.replies())
            return replies[0].payload
        finally:
            self._checkpointer.request_checkpoints(self, {})

    def _load_ahead(self) -> None:
        """While questions keep coming, load new snapshots between them instead of during them."""
        now = self._clock()
        if now - self._asked_at < _WARM_SECONDS and now - self._loaded_at >= _LOAD_AHEAD_SECONDS:
            for sketch in self._sketches:
                with suppress(KsketchError):  # the next question reports it
                    self._views.positions(sketch, durable=False)
            self._loaded_at = self._clock()

    def _attempt(
        self, exchange: _ReplyContext, step: Callable[[], protocol.Document | None]
    ) -> list[ReplyMessage]:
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
        self, exchange: _ReplyContext, incoming: RequestMessage, progress: OffsetLookupCache
    ) -> protocol.Document | None:
        document = protocol.decode_request(incoming.payload)
        exchange.id = parse_request_id(document)
        request = parse_request(document)
        exchange.op = request.op
        if incoming.age_seconds > request.timeout_seconds + CLOCK_SKEW_SECONDS:
            raise QueryError(
                "expired",
                f"the request was {incoming.age_seconds:.0f} s old when a worker read it; "
                "ask again, and check the clocks if it was new",
            )
        self._asked_at = exchange.arrived
        span = requested_time_range(request, now_ms())
        targets = required_offsets(request, self._sketches, progress)
        return self._try_to_answer(
            _PendingRequest(exchange, request, targets, incoming.place, span), progress
        )

    def _try_to_answer(
        self, waiting: _PendingRequest, progress: OffsetLookupCache
    ) -> protocol.Document | None:
        """The reply's body; or None, with the request held."""
        request = waiting.request
        durable = isinstance(request, Checkpoint)
        if not (durable or request.fresh or waiting.span) and (recent := self._recent(waiting)):
            return self._answer(waiting, recent)
        obstacle = progress.blocked_by(waiting.targets, durable=durable)
        if durable:
            if obstacle is None:
                return {
                    "results": [],
                    **describe_positions(*progress.saved_by_all(waiting.targets)),
                }
            if failure := self._checkpointer.failure_since(waiting.exchange.arrived):
                raise failure
        elif obstacle is None:
            build = partial(self._views.build, with_buckets=waiting.span is not None)
            views = [build(sketch) for sketch in waiting.targets]
            # A shard can be taken away between the check and the view.
            found = (describe_lag(v.sketch, v.positions, waiting.targets[v.sketch]) for v in views)
            if (obstacle := next(filter(None, found), None)) is None:
                return self._answer(waiting, views)

        if self._clock() - waiting.exchange.arrived >= request.timeout_seconds:
            raise QueryError(
                "timeout",
                f"after {request.timeout_seconds:g} s, {obstacle}; allow more time, "
                "or check that the workers are ready (/readyz) and save to one store",
            )
        if len(self._waiting) >= MAX_PENDING_REQUESTS:
            raise QueryError(
                "busy", f"{MAX_PENDING_REQUESTS} requests are waiting already; ask again later"
            )
        progress.add_checkpoint_requests(waiting.targets, durable=durable)
        self._waiting.append(waiting)
        return None

    def _recent(self, waiting: _PendingRequest) -> list[MergedView]:
        """Recent views that reach all its targets, or none."""
        views = []
        for sketch, target in waiting.targets.items():
            view = self._views.recent(sketch)
            if view is None or describe_lag(sketch, view.positions, target):
                return []
            views.append(view)
        return views

    def _answer(self, waiting: _PendingRequest, views: list[MergedView]) -> protocol.Document:
        fresh = waiting.request.fresh
        staleness = (
            0.0 if fresh else self._staleness.age_seconds(view, time.time()) for view in views
        )
        return build_reply(waiting.request, views, max(staleness), waiting.span)

    def _refuse(self, exchange: _ReplyContext, error: QueryError) -> ReplyMessage:
        return self._reply(exchange, error.code, protocol.error_body(error))

    def _reply(
        self, exchange: _ReplyContext, outcome: str, body: protocol.Document
    ) -> ReplyMessage:
        payload = protocol.encode({"id": exchange.id, **body}, exchange.encoding)
        if len(payload) > protocol.MAX_REPLY_BYTES:
            raise QueryError(
                "too_large",
                f"the reply would be over {protocol.MAX_REPLY_BYTES} bytes; ask for less",
            )
        self._metrics.queries.labels(exchange.op, outcome).inc()
        seconds = self._clock() - exchange.arrived
        self._metrics.query_seconds.labels(exchange.op).observe(seconds)
        return ReplyMessage(
            exchange.key if exchange.id is None else str(exchange.id).encode(), payload
        )
