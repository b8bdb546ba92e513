"""A reply's body as a pure function of a request and a view."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import msgspec

from sketch_core import Estimate, EstimatorError, InputError, RangeSketch, Sketch
from sketch_core.columns import text_bytes
from sketch_core.integers import to_int64
from sketch_core.shard import Summaries

from ..errors import QueryError
from ..records.runs import Partition
from ..state.view import View
from .requests import Point, Range, Request
from .wire import Document, read_key, show_key


def answer(request: Request, view: View, age_seconds: float) -> Document:
    body = results(request, view.summaries, view.tombstones)
    return {
        "sketch": view.sketch,
        **body,
        **coverage(view.positions, view.missing),
        **({"gaps": gaps_in(view)} if view.gaps else {}),
        "age_seconds": age_seconds,
        "rejected": view.rejected,
    }


def results(
    request: Request, held: Summaries | Sketch | RangeSketch, tombstones: int = 0
) -> Document:
    """The part of a reply that needs no more than counters."""
    held = Summaries(held) if isinstance(held, Sketch) else held
    ranges = held.ranges if isinstance(held, Summaries) else held
    try:
        if isinstance(request, Point):
            if not isinstance(held, Summaries):
                raise QueryError("refused", "this sketch keeps only ranges; ask for range KEY KEY")
            return _point(request, held.points, ranges)
        if isinstance(request, Range):
            return _range(request, ranges)
        main = held.points if isinstance(held, Summaries) else held
        return {"results": [_info(main, ranges, held.nbytes, tombstones)]}
    except InputError as error:
        raise QueryError("bad_request", str(error)) from None
    except EstimatorError as error:
        raise QueryError("refused", str(error)) from None


def gaps_in(view: View) -> list[Document]:
    return [
        {"topic": topic, "partition": number, "cause": cause, **msgspec.structs.asdict(gap)}
        for (topic, number), gaps in sorted(view.gaps.items())
        for cause, gap in sorted(gaps.items())
    ]


def coverage(positions: Mapping[Partition, int], missing: Iterable[Partition]) -> Document:
    covered: dict[str, dict[str, int]] = {}
    for (topic, number), offset in sorted(positions.items()):
        covered.setdefault(topic, {})[str(number)] = offset
    absent: dict[str, list[int]] = {}
    for topic, number in sorted(missing):
        absent.setdefault(topic, []).append(number)
    return {"complete": not absent, "positions": covered} | ({"missing": absent} if absent else {})


def in_user_units(amount: int, scale: int) -> int | Decimal:
    # From text, because Decimal arithmetic would round to the caller's context.
    return Decimal(f"{amount}e-{scale}") if scale else amount


def _point(request: Point, points: Sketch, ranges: RangeSketch | None) -> Document:
    keys = [read_key(key) for key in request.keys]
    found = points.query(keys, request.estimator)
    shown: list[Any] = [
        to_int64(key) if points.key_type == "int" else show_key(text_bytes(key)) for key in keys
    ]
    if ranges is not None:
        # A record with a key outside the range is never counted, so that key's total is known.
        outside = [not ranges.low <= key <= ranges.high for key in shown]
        for amounts in (found.estimate, found.low, found.high):
            amounts[outside] = 0
    rows = zip(shown, found.estimate.tolist(), found.low.tolist(), found.high.tolist(), strict=True)
    each_result = [{"key": key, **_amounts(*row, scale=points.scale)} for key, *row in rows]
    return {"estimator": request.estimator, "confidence": found.confidence, "results": each_result}


def _range(request: Range, ranges: RangeSketch | None) -> Document:
    if ranges is None:
        raise QueryError(
            "refused",
            "this sketch keeps no ranges; run a deployment with --key-type int --range LOW:HIGH",
        )
    found: list[Estimate[int]] = [ranges.range(*ends, request.estimator) for ends in request.ranges]
    each_result = [
        {"range": list(ends), **_amounts(each.estimate, each.low, each.high, scale=ranges.scale)}
        for ends, each in zip(request.ranges, found, strict=True)
    ]
    confidence = ranges.confidence(request.estimator)
    return {"estimator": request.estimator, "confidence": confidence, "results": each_result}


def _amounts(*amounts: int, scale: int) -> Document:
    named = zip(("estimate", "low", "high"), amounts, strict=True)
    return {name: in_user_units(amount, scale) for name, amount in named}


def _info(
    points: Sketch | RangeSketch, ranges: RangeSketch | None, nbytes: int, tombstones: int
) -> Document:
    return {
        "updates": points.updates,
        "tombstones": tombstones,
        "total": in_user_units(points.total, points.scale),
        "volume": in_user_units(points.volume, points.scale),
        "error_bound": in_user_units(points.error_bound(), points.scale),
        "width": points.width,
        "depth": points.depth,
        "bytes": nbytes,
        "key_type": points.key_type,
        "scale": points.scale,
        "seed": points.seed,
        "range": None if ranges is None else [ranges.low, ranges.high],
    }
