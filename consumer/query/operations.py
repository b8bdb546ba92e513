"""Runs a request's op on counters, and returns the part of the reply that depends on them alone.

Nothing here knows of offsets or time: `reply` adds those fields. Every amount is returned
in the deltas' units, and an error of sketch_core becomes a `QueryError`. The exception is
`CounterOverflowError`, which the callers convert. The ops that rank are in `rankings`.
"""

import math
from typing import NamedTuple

from sketch_core import InputError, RangeSketch, Sketch
from sketch_core.worker_api import (
    CELL_BYTES,
    SketchPair,
    domain_keys,
    excerpt,
    to_int64,
    to_int64_array,
    width_for,
)

from ..errors import QueryError
from . import rankings
from .keys import read_keys, write_queried_keys
from .protocol import (
    Document,
    Groups,
    Info,
    InnerProduct,
    Point,
    Quantile,
    Range,
    Request,
    Top,
    in_user_units,
)
from .results import (
    Counters,
    as_query_errors,
    estimates_body,
    interval_fields,
    key_results,
    require_points,
    require_ranges,
)


class SkippedRecords(NamedTuple):
    """The numbers of valid records that gave no update, for `info`. None if they are unknown."""

    tombstones: int | None
    filtered: int | None


_NONE_SKIPPED = SkippedRecords(0, 0)


def run_operation(
    request: Request,
    counters: SketchPair | Sketch | RangeSketch,
    key_parts: int = 1,
    skipped: SkippedRecords = _NONE_SKIPPED,
) -> Document:
    """Run an op that needs one set of counters, whose keys have `key_parts` parts."""
    if isinstance(counters, Sketch):
        counters = SketchPair(counters)
    with as_query_errors():
        if isinstance(request, Info):
            return {"results": [_info(request, counters, key_parts, skipped)]}
        if isinstance(request, Point):
            return _point(request, require_points(counters), key_parts)
        if isinstance(request, Top):
            return rankings.top(request, counters, key_parts)
        if isinstance(request, Groups):
            return rankings.groups(request, counters)
        if isinstance(request, Range):
            return _range(request, require_ranges(counters))
        assert isinstance(request, Quantile)
        require_ranges(counters)
        return _quantile(request, counters)


def inner_product(request: InnerProduct, sketch: Sketch, other: Sketch) -> Document:
    """Estimate the sum, over all keys, of the product of the two sketches' totals."""
    with as_query_errors():
        product = sketch.inner_product(other, request.estimator, request.confidence)
    result = interval_fields(
        product.estimate, product.low, product.high, sketch.scale + other.scale
    )
    return estimates_body(request, product.confidence, [result])


def _point(request: Point, sketch_pair: SketchPair, key_parts: int) -> Document:
    """Estimate the total of each key in the request."""
    points = sketch_pair.points
    ranges = sketch_pair.ranges
    keys = read_keys(request.keys, key_parts, has_groups=sketch_pair.groups is not None)
    totals = sketch_pair.query(keys, request.estimator, request.confidence)
    if ranges is not None:
        # A record with a key outside the range is never counted, so that key's total is 0.
        key_hashes = to_int64_array(keys, points.key_type, "keys")
        outside = (key_hashes < ranges.low) | (key_hashes > ranges.high)
        for amounts in (totals.estimate, totals.low, totals.high):
            amounts[outside] = 0
    results = key_results(write_queried_keys(keys, points, key_parts), totals, points.scale)
    return estimates_body(request, totals.confidence, results)


def _range(request: Range, ranges: RangeSketch) -> Document:
    results = []
    for key_range in request.ranges:
        if isinstance(key_range, str):
            _check_cidr_block(key_range, ranges)
            total = ranges.range(key_range, None, request.estimator, request.confidence)
            result: Document = {"range": key_range}
        else:
            low, high = key_range
            total = ranges.range(low, high, request.estimator, request.confidence)
            result = {"range": [low, high]}
        results.append(
            result | interval_fields(total.estimate, total.low, total.high, ranges.scale)
        )
    confidence = request.confidence or ranges.confidence(request.estimator)
    return estimates_body(request, confidence, results)


def _check_cidr_block(text: str, ranges: RangeSketch) -> None:
    """Reject a range that is given as text, unless it can be a block of the sketch's addresses."""
    if ranges.key_type != "ipv4":
        raise QueryError(
            "bad_request", "this sketch's keys are not addresses; give [low, high] pairs"
        )
    if "/" not in text:
        # A bare address is far more likely half of a pair whose brackets are missing.
        raise QueryError(
            "bad_request",
            f"{excerpt(text)} is not a range; give a CIDR block, or both ends as a pair: "
            '[["10.0.0.0", "10.0.0.255"]]',
        )


def _quantile(request: Quantile, counters: Counters) -> Document:
    shares = request.q if isinstance(request.q, list) else [request.q]
    quantiles = counters.quantiles(shares)
    rows = zip(shares, quantiles.estimate, quantiles.low, quantiles.high, strict=True)
    results = [{"q": q, "key": key, "low": low, "high": high} for q, key, low, high in rows]
    return {"confidence": quantiles.confidence, "results": results}


def _info(request: Info, counters: Counters, key_parts: int, skipped: SkippedRecords) -> Document:
    """Return the one result of `info`: exact sums, the sketch's size, and its accuracy."""
    sketch: Sketch | RangeSketch
    if isinstance(counters, SketchPair):
        sketch = counters.points
        ranges = counters.ranges
    else:
        sketch = ranges = counters
    bound = sketch.error_bound(request.estimator, request.confidence)
    result: Document = {
        "updates": sketch.updates,
        "tombstones": skipped.tombstones,
        "filtered": skipped.filtered,
        "total": in_user_units(sketch.total, sketch.scale),
        "volume": in_user_units(sketch.volume, sketch.scale),
        "confidence": request.confidence or sketch.confidence(request.estimator),
        "error_bound": in_user_units(bound, sketch.scale),
    }
    if isinstance(sketch, Sketch):
        result |= _measured_accuracy(request, sketch)
    else:
        result["distinct_keys"] = None
    result |= {
        "epsilon": float(f"{math.e / sketch.width:.3g}"),
        "width": sketch.width,
        "depth": sketch.depth,
        "bytes": counters.nbytes,
        "used_bytes": counters.used_bytes,
        "key_type": sketch.key_type,
        "key_parts": key_parts,
        "scale": sketch.scale,
        "seed": sketch.seed,
        "range": None if ranges is None else list(domain_keys(ranges)),
        **_describe_groups(counters),
    }
    if request.error is None:
        return result
    if not isinstance(sketch, Sketch):
        raise QueryError(
            "refused", "an epsilon is suggested only for points, and this sketch keeps only ranges"
        )
    return result | _suggest_epsilon(request, sketch, counters.nbytes - sketch.nbytes)


def _describe_groups(counters: Counters) -> Document:
    """Return the fields of `info` about groups, which are null if the sketch has none."""
    groups = counters.groups if isinstance(counters, SketchPair) else None
    return {
        "group": None,  # the counters do not know the expression, so `reply` fills it in
        "group_count": groups and groups.group_count,
        "max_groups": groups and groups.max_groups,
        "group_candidates": groups and groups.limit,
        "group_bytes": groups and groups.used_bytes,
    }


def _measured_accuracy(request: Info, points: Sketch) -> Document:
    """Return the fields of `info` that come from the calibration and from the audit sample."""
    audit = points.audit(request.estimator, request.confidence)
    audit_keys = 0
    mean_error = None
    coverage = None
    if audit is not None:
        audit_keys = audit.keys
        mean_error = float(f"{audit.mean_absolute_error / 10**points.scale:.4g}")
        coverage = round(audit.coverage, 4)
    return {
        "interval_width": in_user_units(points.interval_width(request.confidence), points.scale),
        "distinct_keys": points.distinct_keys,
        "audit_keys": audit_keys,
        "audit_mean_absolute_error": mean_error,
        "audit_coverage": coverage,
        "audit_size": points.audit_size,
        "candidates": points.candidates,
    }


def _suggest_epsilon(request: Info, points: Sketch, range_bytes: int) -> Document:
    """Return an epsilon that reaches the request's `error`, and the size that it would take."""
    try:
        wanted_error = to_int64(request.error, points.scale)
    except InputError as error:
        raise InputError(
            f"the wanted error cannot be read: {error}; "
            "give an amount in the deltas' units, like 50, and not a share"
        ) from None
    if wanted_error < 0:
        raise InputError(f"error must be 0 or more, not {excerpt(request.error)}")
    epsilon = points.epsilon_for(wanted_error, request.confidence)
    cells = width_for(epsilon) * points.depth
    return {"suggested_epsilon": epsilon, "suggested_bytes": cells * CELL_BYTES + range_bytes}
