"""The ops that return a ranked list: `top`, `movers` and `groups`.

As in `operations`, each returns the part of the reply that depends on the counters alone.
"""

from bisect import bisect_right
from itertools import accumulate

from sketch_core import InputError, RangeSketch, Ranking
from sketch_core.worker_api import GroupStatus, SketchPair, excerpt, key_bytes, top_blocks

from ..errors import QueryError
from .keys import write_key
from .protocol import (
    MAX_REPLY_BYTES,
    Document,
    Groups,
    Movers,
    Top,
    decode_key,
    encode,
    encode_key,
    in_user_units,
)
from .results import (
    Counters,
    as_query_errors,
    each_interval,
    estimates_body,
    key_results,
    require_groups,
    require_points,
    require_ranges,
)
from .thresholds import Threshold

# What `groups` fills when the request has no k. The rest is left for the reply's positions.
MAX_GROUP_LIST_BYTES = MAX_REPLY_BYTES - 150_000

_GROUP_NOTES: dict[GroupStatus, str] = {
    "untracked": "Group {group} is beyond the limit of {limit:,} tracked groups, so only its keys "
    "that lead overall can be listed. Raise --max-groups to track more groups.",
    "partly_tracked": "Group {group} was beyond the limit of {limit:,} tracked groups for some of "
    "its updates, so keys from that time may be missing. Raise --max-groups to track more groups.",
    "unseen": "No update of group {group} has been counted{when}. A groups query lists the groups.",
}


def top(request: Top, counters: Counters, key_parts: int) -> Document:
    """Rank the keys, the keys of one group, or the blocks of addresses by their totals."""
    arguments = (request.k, request.order, request.estimator, request.confidence)
    group = _requested_group(request, counters)
    if request.prefix is None:
        sketch_pair = require_points(counters)
        ranking = sketch_pair.top(*arguments, group)
        body = _ranking_body(request, ranking, sketch_pair.points.scale, key_parts)
        body |= _describe_group(request, sketch_pair, group)
    else:
        ranges = _require_ipv4_ranges(counters)
        ranking = top_blocks(ranges, request.prefix, *arguments)
        body = _ranking_body(request, ranking, ranges.scale, key_parts)
        body["prefix"] = request.prefix
    if threshold := request.threshold:
        body |= _apply_threshold(threshold, body, request.k)
    return body


def movers(
    request: Movers, current: SketchPair, previous: SketchPair, key_parts: int = 1
) -> Document:
    """Rank the keys by their total in `current` minus their total in `previous`."""
    group = _requested_group(request, current)
    change = current.copy()
    change.merge(previous, negate=True)
    estimator = request.estimator
    confidence = request.confidence
    with as_query_errors():
        if request.order == "absolute":
            ranking = change.top_by_magnitude(request.k, estimator, confidence, group)
        else:
            ranking = change.top(request.k, request.order, estimator, confidence, group)
        previous_totals = previous.query(ranking.keys, estimator, confidence).estimate
        current_totals = current.query(ranking.keys, estimator, confidence).estimate
    scale = current.points.scale
    body = _ranking_body(request, ranking, scale, key_parts)
    rows = zip(body["results"], previous_totals, current_totals, strict=True)
    for result, previous_total, current_total in rows:
        if "truncated" in result:  # those totals are of the key's prefix, which is another key
            result["previous"] = None
            result["current"] = None
        else:
            result["previous"] = in_user_units(int(previous_total), scale)
            result["current"] = in_user_units(int(current_total), scale)
    return body | _describe_group(request, change, group)


def groups(request: Groups, counters: Counters) -> Document:
    """List the tracked groups by volume: `k` of them, or else as many as fit in a reply."""
    leaders = require_groups(counters)
    scale = require_points(counters).points.scale
    listed = leaders.by_volume(
        request.k or leaders.group_count, request.estimator, request.confidence
    )
    intervals = each_interval(listed.totals, scale)
    results = []
    for index, group in enumerate(listed.groups):
        volume = in_user_units(listed.volumes[index], scale)
        result = {"group": encode_key(group), "volume": volume, **intervals[index]}
        if listed.truncated[index]:
            result["truncated"] = True
        results.append(result)
    if request.k is None:
        sizes_so_far = list(accumulate(len(encode(result)) + 1 for result in results))
        results = results[: bisect_right(sizes_so_far, MAX_GROUP_LIST_BYTES)]
    return estimates_body(request, listed.totals.confidence, results) | {
        "group_count": leaders.group_count,
        "max_groups": leaders.max_groups,
        "all_tracked": not leaders.any_untracked,
    }


def _requested_group(request: Top | Movers, counters: Counters) -> bytes | None:
    """Return the bytes of the request's group, or None if it is about all keys."""
    if request.group is None:
        return None
    require_groups(counters)
    try:
        return key_bytes(decode_key(request.group))
    except InputError as error:
        raise QueryError("bad_request", f'group: {error}; give one group, like "eu"') from None


def _describe_group(
    request: Top | Movers, sketch_pair: SketchPair, group: bytes | None
) -> Document:
    """Return the reply's `group` and `tracked`, and a `note` unless it was tracked throughout."""
    if group is None:
        return {}
    status = sketch_pair.group_status(group)
    fields: Document = {"group": encode_key(group), "tracked": status != "untracked"}
    if status in _GROUP_NOTES:
        is_all_time = request.last is None and request.since is None and request.until is None
        fields["note"] = _GROUP_NOTES[status].format(
            group=excerpt(group.decode(errors="backslashreplace")),
            limit=require_groups(sketch_pair).max_groups,
            when="" if is_all_time else " in that time",
        )
    return fields


def _require_ipv4_ranges(counters: Counters) -> RangeSketch:
    """Return the range sketch, or reject the request unless the keys are IPv4 addresses."""
    sketch = counters.points if isinstance(counters, SketchPair) else counters
    if sketch.key_type == "ip":
        raise QueryError(
            "refused",
            "prefix needs the key type ipv4, and this sketch's is ip; to rank blocks of IPv4 and "
            'IPv6 addresses, count the blocks as text keys, like --key "net(addr, 24, 48)"',
        )
    if sketch.key_type != "ipv4":
        raise QueryError(
            "refused",
            f"prefix ranks blocks of addresses, and this sketch's key type is {sketch.key_type}; "
            "run a deployment with --key-type ipv4",
        )
    return require_ranges(counters)


def _apply_threshold(threshold: Threshold, body: Document, k: int) -> Document:
    """Return the results that pass, and the fields that say whether other keys may pass too."""
    results = [result for result in body["results"] if threshold.is_passed_by(result["estimate"])]
    bound = body["unranked_bound"]
    return {
        "results": results,
        threshold.field: threshold.amount,
        "cut_at_k": len(results) == k,
        "unranked_may_pass": bound is not None and threshold.is_passed_by(bound),
    }


def _ranking_body(request: Top | Movers, ranking: Ranking, scale: int, key_parts: int) -> Document:
    """Return the reply's fields for a ranked list of keys."""
    reply_keys = [write_key(key, key_parts) for key in ranking.keys]
    results = key_results(reply_keys, ranking, scale)
    for result, truncated in zip(results, ranking.truncated, strict=True):
        if truncated:
            result["truncated"] = True
    bound = ranking.unranked_bound
    return estimates_body(request, ranking.confidence, results) | {
        "order": request.order,
        "unranked_bound": None if bound is None else in_user_units(bound, scale),
    }
