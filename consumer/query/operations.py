"""The part of a reply that needs no more than counters.

The result of `info`: exact sums, the sketch's size, and how accurate it is.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sketch_core import (
    Estimate,
    EstimatorError,
    InputError,
    MismatchError,
    RangeSketch,
    Ranking,
    Sketch,
)
from sketch_core.worker_api import (
    CELL_BYTES,
    Int64s,
    SketchPair,
    domain_keys,
    excerpt,
    key_bytes,
    key_from_hash,
    to_int64,
    to_int64_array,
    width_for,
)

from ..errors import QueryError
from .protocol import (
    Document,
    Info,
    InnerProduct,
    Movers,
    Point,
    Quantile,
    Range,
    Request,
    Top,
    decode_key,
    encode_key,
    in_user_units,
)


def run_operation(
    request: Request, held: SketchPair | Sketch | RangeSketch, tombstones: int | None = 0
) -> Document:
    held = SketchPair(held) if isinstance(held, Sketch) else held
    with _refusals():
        if isinstance(request, Info):
            return {"results": [info(request, held, tombstones)]}
        if isinstance(request, Point):
            return _point(request, _with_points(held))
        if isinstance(request, Top):
            return _top(request, _with_points(held))
        if isinstance(request, Range):
            return _range(request, _ranges_of(held))
        assert isinstance(request, Quantile)
        _ranges_of(held)
        return _quantile(request, held)


def inner_product(request: InnerProduct, one: Sketch, other: Sketch) -> Document:
    with _refusals():
        found = one.inner_product(other, request.estimator, request.confidence)
    amounts = _amounts(found.estimate, found.low, found.high, scale=one.scale + other.scale)
    return _estimates(request, found.confidence, [amounts])


def movers(request: Movers, during: SketchPair, before: SketchPair) -> Document:
    change = during.copy()
    change.merge(before, negate=True)
    asked = request.estimator, request.confidence
    with _refusals():
        if request.order == "absolute":
            found = change.top_by_magnitude(request.k, *asked)
        else:
            found = change.top(request.k, request.order, *asked)
        sides = [side.points.query(found.keys, *asked).estimate for side in (before, during)]
    body, scale = _ranked(request, found, during.points.scale), during.points.scale
    for result, *totals in zip(body["results"], *sides, strict=True):
        # The start of a long key is another key.
        amounts = (None if "truncated" in result else in_user_units(int(t), scale) for t in totals)
        result |= zip(("previous", "current"), amounts, strict=True)
    return body


@contextmanager
def _refusals() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise QueryError("bad_request", str(error)) from None
    except (EstimatorError, MismatchError) as error:
        raise QueryError("refused", str(error)) from None


def _with_points(held: SketchPair | RangeSketch) -> SketchPair:
    if isinstance(held, RangeSketch):
        raise QueryError("refused", "this sketch keeps only ranges; ask for range KEY KEY")
    return held


def _ranges_of(held: SketchPair | RangeSketch) -> RangeSketch:
    ranges = held.ranges if isinstance(held, SketchPair) else held
    if ranges is None:
        raise QueryError(
            "refused",
            "this sketch keeps no ranges; run a deployment with --key-type int --range LOW:HIGH, "
            "or with --key-type ipv4",
        )
    return ranges


def _point(request: Point, held: SketchPair) -> Document:
    points, ranges = held.points, held.ranges
    keys = [decode_key(key) for key in request.keys]
    found = points.query(keys, request.estimator, request.confidence)
    shown: list[Any]
    if points.key_type == "text":
        shown = [encode_key(key_bytes(key)) for key in keys]
    else:
        key_hashes = to_int64_array(keys, points.key_type, "keys")
        shown = [key_from_hash(code, points.key_type) for code in key_hashes.tolist()]
        if ranges is not None:
            # A record with a key outside the range is never counted, so that key's total is known.
            for amounts in (found.estimate, found.low, found.high):
                amounts[(key_hashes < ranges.low) | (key_hashes > ranges.high)] = 0
    return _estimates(request, found.confidence, _by_key(shown, found, points.scale))


def _top(request: Top, held: SketchPair) -> Document:
    found = held.top(request.k, request.order, request.estimator, request.confidence)
    return _ranked(request, found, held.points.scale)


def _ranked(request: Top | Movers, found: Ranking, scale: int) -> Document:
    shown = [encode_key(key) if isinstance(key, bytes) else key for key in found.keys]
    each_result = _by_key(shown, found, scale)
    for result, truncated in zip(each_result, found.truncated, strict=True):
        result |= {"truncated": True} if truncated else {}
    bound = found.unranked_bound
    return _estimates(request, found.confidence, each_result) | {
        "order": request.order,
        "unranked_bound": None if bound is None else in_user_units(bound, scale),
    }


def _range(request: Range, ranges: RangeSketch) -> Document:
    each_result = []
    for asked in request.ranges:
        if isinstance(asked, str) and ranges.key_type != "ipv4":
            raise QueryError(
                "bad_request", "this sketch's keys are not addresses; give [low, high] pairs"
            )
        if isinstance(asked, str) and "/" not in asked:
            # Two bare addresses are far more likely a pair that lacks its brackets.
            raise QueryError(
                "bad_request",
                f"{excerpt(asked)} is not a range; give a CIDR block, or both ends as a pair: "
                '[["10.0.0.0", "10.0.0.255"]]',
            )
        low, high = (asked, None) if isinstance(asked, str) else asked
        found = ranges.range(low, high, request.estimator, request.confidence)
        amounts = _amounts(found.estimate, found.low, found.high, scale=ranges.scale)
        each_result.append({"range": asked if high is None else [low, high], **amounts})
    confidence = request.confidence or ranges.confidence(request.estimator)
    return _estimates(request, confidence, each_result)


def _quantile(request: Quantile, held: SketchPair | RangeSketch) -> Document:
    shares = request.q if isinstance(request.q, list) else [request.q]
    found = held.quantiles(shares)
    rows = zip(shares, found.estimate, found.low, found.high, strict=True)
    each_result = [dict(zip(("q", "key", "low", "high"), row, strict=True)) for row in rows]
    return {"confidence": found.confidence, "results": each_result}


def _estimates(request: Request, confidence: float, each_result: list[Document]) -> Document:
    return {"estimator": request.estimator, "confidence": confidence, "results": each_result}


def _by_key(keys: list[Any], found: Estimate[Int64s], scale: int) -> list[Document]:
    rows = zip(keys, found.estimate.tolist(), found.low.tolist(), found.high.tolist(), strict=True)
    return [{"key": key, **_amounts(*row, scale=scale)} for key, *row in rows]


def _amounts(*amounts: int, scale: int) -> Document:
    named = zip(("estimate", "low", "high"), amounts, strict=True)
    return {name: in_user_units(amount, scale) for name, amount in named}


def info(request: Info, held: SketchPair | RangeSketch, tombstones: int | None) -> Document:
    main, ranges = (held.points, held.ranges) if isinstance(held, SketchPair) else (held, held)
    bound = main.error_bound(request.estimator, request.confidence)
    facts = {
        "updates": main.updates,
        "tombstones": tombstones,
        "total": in_user_units(main.total, main.scale),
        "volume": in_user_units(main.volume, main.scale),
        "confidence": request.confidence or main.confidence(request.estimator),
        "error_bound": in_user_units(bound, main.scale),
        **(_accuracy(request, main) if isinstance(main, Sketch) else {"distinct_keys": None}),
        "epsilon": float(f"{math.e / main.width:.3g}"),
        "width": main.width,
        "depth": main.depth,
        "bytes": held.nbytes,
        "key_type": main.key_type,
        "scale": main.scale,
        "seed": main.seed,
        "range": None if ranges is None else list(domain_keys(ranges)),
    }
    if request.error is None:
        return facts
    if not isinstance(main, Sketch):
        raise QueryError("refused", "an epsilon is suggested for points, and this has only ranges")
    return facts | _suggestion(request, main, held.nbytes - main.nbytes)


def _accuracy(request: Info, points: Sketch) -> Document:
    audit = points.audit(request.estimator, request.confidence)
    error = audit and float(f"{audit.mean_absolute_error / 10**points.scale:.4g}")
    return {
        "interval_width": in_user_units(points.interval_width(request.confidence), points.scale),
        "distinct_keys": points.distinct_keys,
        "audit_keys": audit.keys if audit else 0,
        "audit_mean_absolute_error": error,
        "audit_coverage": audit and round(audit.coverage, 4),
        "audit_size": points.audit_size,
        "candidates": points.candidates,
    }


def _suggestion(request: Info, points: Sketch, other_bytes: int) -> Document:
    try:
        wanted = to_int64(request.error, points.scale)
    except InputError as error:
        raise InputError(
            f"the wanted error cannot be read: {error}; "
            "give an amount in the deltas' units, like 50, and not a share"
        ) from None
    if wanted < 0:
        raise InputError(f"error must be 0 or more, not {excerpt(request.error)}")
    epsilon = points.epsilon_for(wanted, request.confidence)
    cells = width_for(epsilon) * points.depth
    return {"suggested_epsilon": epsilon, "suggested_bytes": cells * CELL_BYTES + other_bytes}
