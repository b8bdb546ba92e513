"""The sentences under a ranked list, which say what may be missing from it, and the remedy."""

import operator
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any, NamedTuple

from ..query.protocol import Document
from ..query.thresholds import THRESHOLD_ORDERS


class _Order(NamedTuple):
    """How one `order` of top or movers ranks keys."""

    beyond_bound: str  # describes a value that outranks the reply's `unranked_bound`
    score: Callable[[Any], Any]  # a value with a higher score comes earlier in the list


_ORDERS = {
    "largest": _Order("a {quantity} above {bound}", operator.pos),
    "smallest": _Order("a {quantity} below {bound}", operator.neg),
    "absolute": _Order("an absolute {quantity} above {bound}", abs),
}


def ranked_noun(reply: Document) -> str:
    """Return the word for what a reply of top or movers ranks."""
    return "block" if "prefix" in reply else "key"


def ranking_caveats(reply: Document) -> Iterator[str]:
    """Yield lines that say which keys top or movers considered, and whether noise ranked them."""
    noun = ranked_noun(reply)
    bound = reply["unranked_bound"]
    last = reply["results"][-1] if reply["results"] else None
    quantity = "change" if "previous_span" in reply else "total"
    threshold = _describe_threshold(reply)
    every_key = f"Every {noun} of this group" if "group" in reply else f"Every {noun}"
    if bound is not None:
        order = _ORDERS[reply["order"]]
        beyond_bound = order.beyond_bound.format(quantity=quantity, bound=f"{Decimal(bound):,f}")
        yield f"{every_key} with {beyond_bound} was considered."
        if _may_miss_keys(reply):
            others = f"Other {noun}s {threshold}" if threshold else f"Other {noun}s"
            yield f"{others} could be missing from this list.{_remedy_for_missing_keys(reply)}"
    elif last:
        yield f"{every_key} was considered."
    elif not threshold and "note" not in reply:  # a note says why the list is empty
        yield _describe_empty_list(reply, noun)

    if threshold and not last:
        yield f"No {noun} was found with an estimate {threshold}."
    elif reply.get("cut_at_k"):
        yield (
            f"The list was cut at {len(reply['results']):,}, so more {noun}s may be {threshold}. "
            "Give top a larger K to see them."
        )
    if last and 2 * (last["high"] - last["low"]) > abs(last["estimate"]):
        yield (
            f"The last {quantity}s in this list are close to the noise, so those {noun}s may be "
            f"ranked by chance. A smaller {_epsilon_flags(reply)} reduces the noise."
        )


def group_list_caveats(reply: Document) -> Iterator[str]:
    """Yield lines that say whether a reply of groups lists every group."""
    listed = len(reply["results"])
    if listed < reply["group_count"]:
        yield f"These are the first {listed:,} of {reply['group_count']:,} tracked groups."
    elif not listed and "note" not in reply:
        yield _describe_empty_list(reply, "group")
    if not reply["all_tracked"]:
        yield (
            f"Some groups have been beyond the limit of {reply['max_groups']:,} tracked groups, "
            "and may be missing from this list. Raise --max-groups to track more."
        )


def _describe_threshold(reply: Document) -> str | None:
    """Return words like "above 1,000", or None if the request had no threshold."""
    for field in THRESHOLD_ORDERS:
        if field in reply:
            return f"{field} {Decimal(reply[field]):,f}"
    return None


def _may_miss_keys(reply: Document) -> bool:
    """Tell whether a key that was not considered could belong in the list. There is a bound."""
    if reply.get("unranked_may_pass") is False:
        return False
    if not reply["results"] or reply.get("cut_at_k") is False:
        return True
    score = _ORDERS[reply["order"]].score
    return bool(score(reply["results"][-1]["estimate"]) < score(reply["unranked_bound"]))


def _remedy_for_missing_keys(reply: Document) -> str:
    """Return a sentence with a space before it, or nothing if the reply's note has the remedy."""
    if "prefix" in reply:
        return " A larger K considers more blocks."
    if "group" not in reply:
        return " A larger --candidates tracks more."
    return " A larger --group-candidates tracks more." if reply["tracked"] else ""


def _describe_empty_list(reply: Document, noun: str) -> str:
    if "span" in reply:
        return (
            f"No {noun} was counted in that time range. "
            "An info query shows which times have buckets."
        )
    return f"No {noun} has been counted yet."


def _epsilon_flags(reply: Document) -> str:
    """Name the settings that decide how much noise the reply's estimates have."""
    if "prefix" in reply:
        return "--window-epsilon and --range-epsilon" if "span" in reply else "--range-epsilon"
    return "--window-epsilon" if "span" in reply else "--epsilon"
