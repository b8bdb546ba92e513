"""What the ops share: the form of their results, and the refusals of what a sketch cannot do."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from sketch_core import Estimate, EstimatorError, InputError, MismatchError, RangeSketch
from sketch_core.worker_api import GroupLeaders, Int64s, SketchPair

from ..errors import QueryError
from .protocol import Document, Request, in_user_units

# A deployment always has a pair. Only a file can hold a range sketch alone.
Counters: TypeAlias = SketchPair | RangeSketch


def estimates_body(request: Request, confidence: float, results: list[Document]) -> Document:
    """Return the reply's fields for results that have intervals."""
    return {"estimator": request.estimator, "confidence": confidence, "results": results}


def key_results(keys: list[Any], totals: Estimate[Int64s], scale: int) -> list[Document]:
    """Return one result for each key, with its estimate and interval."""
    rows = zip(keys, each_interval(totals, scale), strict=True)
    return [{"key": key, **fields} for key, fields in rows]


def each_interval(totals: Estimate[Int64s], scale: int) -> list[Document]:
    """Return the `interval_fields` of each total."""
    rows = zip(totals.estimate.tolist(), totals.low.tolist(), totals.high.tolist(), strict=True)
    return [interval_fields(estimate, low, high, scale) for estimate, low, high in rows]


def interval_fields(estimate: int, low: int, high: int, scale: int) -> Document:
    """Return an estimate and its interval in the deltas' units."""
    return {
        "estimate": in_user_units(estimate, scale),
        "low": in_user_units(low, scale),
        "high": in_user_units(high, scale),
    }


@contextmanager
def as_query_errors() -> Iterator[None]:
    """Raise sketch_core's errors as QueryErrors with the matching code."""
    try:
        yield
    except InputError as error:
        raise QueryError("bad_request", str(error)) from None
    except (EstimatorError, MismatchError) as error:
        raise QueryError("refused", str(error)) from None


def require_points(counters: Counters) -> SketchPair:
    """Return the counters, or reject the request if they have no sketch of single keys."""
    if isinstance(counters, RangeSketch):
        raise QueryError(
            "refused",
            "this sketch keeps only ranges; for one key, query the range from that key to itself",
        )
    return counters


def require_ranges(counters: Counters) -> RangeSketch:
    """Return the range sketch, or reject the request if there is none."""
    ranges = counters.ranges if isinstance(counters, SketchPair) else counters
    if ranges is None:
        raise QueryError(
            "refused",
            "this sketch keeps no ranges; run a deployment with --key-type int --range LOW:HIGH, "
            "or with --key-type ipv4",
        )
    return ranges


def require_groups(counters: Counters) -> GroupLeaders:
    """Return the groups, or reject the request if the sketch has none."""
    groups = counters.groups if isinstance(counters, SketchPair) else None
    if groups is None:
        raise QueryError(
            "refused",
            "this sketch has no groups; run a deployment with --group, like --group tenant",
        )
    return groups
