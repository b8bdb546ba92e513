"""A reply's body as a pure function of a request and a view."""

from collections.abc import Iterable, Mapping

import msgspec

from sketch_core.spans import TimeRange

from ..records.runs import TopicPartition
from ..state.view import MergedView
from .requests import Info, InnerProduct, Movers, Request, Top
from .results import inner_product, movers, run_operation
from .spans import align_to_buckets, describe_time_range, describe_windows
from .wire import Document


def build_reply(
    request: Request, views: list[MergedView], age_seconds: float, asked: TimeRange | None = None
) -> Document:
    """There is one view, or for an inner product of two sketches, two.

    With a span that was `asked` for, they must have their buckets.
    """
    view, other = views[0], views[-1]
    span = asked and align_to_buckets(request, asked, views)
    tracked = isinstance(request, Info | Movers | Top)
    held = [each.during(span, tracked=tracked) if span else each.sketch_pair for each in views]
    spans = {"span": span} if span else {}
    if isinstance(request, InnerProduct):
        body = inner_product(request, held[0].points, held[-1].points)
        body |= _view_coverage(view) | {"with": {"sketch": other.sketch, **_view_coverage(other)}}
        body["complete"] &= not other.missing
    elif isinstance(request, Movers):
        assert span is not None
        spans["previous_span"] = span.previous
        body = movers(request, held[0], view.during(span.previous, tracked=True)) | _view_coverage(
            view
        )
    else:
        body = run_operation(request, held[0], None if span else view.tombstones) | _view_coverage(
            view
        )
    if isinstance(request, Info):
        body["results"][0] |= describe_windows(view)
    for name, each_span in spans.items():
        body[name] = describe_time_range(each_span, views)
        body["complete"] &= body[name]["complete"]
    return {"sketch": view.sketch, **body, "age_seconds": age_seconds}


def _view_coverage(view: MergedView) -> Document:
    gaps = {"gaps": describe_gaps(view)} if view.gaps else {}
    return {
        **describe_positions(view.positions, view.missing),
        **gaps,
        "rejected": view.rejected.total(),
    }


def describe_gaps(view: MergedView) -> list[Document]:
    return [
        {"topic": topic, "partition": number, "cause": cause, **msgspec.structs.asdict(gap)}
        for (topic, number), gaps in sorted(view.gaps.items())
        for cause, gap in sorted(gaps.items())
    ]


def describe_positions(
    positions: Mapping[TopicPartition, int], missing: Iterable[TopicPartition]
) -> Document:
    covered: dict[str, dict[str, int]] = {}
    for (topic, number), offset in sorted(positions.items()):
        covered.setdefault(topic, {})[str(number)] = offset
    absent: dict[str, list[int]] = {}
    for topic, number in sorted(missing):
        absent.setdefault(topic, []).append(number)
    return {"complete": not absent, "positions": covered} | ({"missing": absent} if absent else {})
