"""The result of `info`: exact sums, the sketch's size, and how accurate it is."""

import math

from sketch_core import InputError, RangeSketch, Sketch
from sketch_core.excerpts import excerpt
from sketch_core.integers import to_int64
from sketch_core.parameters import CELL_BYTES, width_for
from sketch_core.range_sketch import domain_keys
from sketch_core.summaries import SketchPair

from ..errors import QueryError
from .requests import Info
from .wire import Document, in_user_units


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
