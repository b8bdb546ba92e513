"""A reply's body as a pure function of a request and a view."""

from collections.abc import Iterable, Mapping, Sequence

import msgspec

from ..records.runs import Partition
from ..state.view import View
from .requests import InnerProduct, Request
from .results import inner_product, results
from .wire import Document


def answer(request: Request, views: Sequence[View], age_seconds: float) -> Document:
    """There is one view, or for an inner product of two sketches, two."""
    view, other = views[0], views[-1]
    if isinstance(request, InnerProduct):
        body = inner_product(request, view.summaries.points, other.summaries.points)
        body |= _extent(view) | {"with": {"sketch": other.sketch, **_extent(other)}}
        body["complete"] &= not other.missing
    else:
        body = results(request, view.summaries, view.tombstones) | _extent(view)
    return {"sketch": view.sketch, **body, "age_seconds": age_seconds}


def _extent(view: View) -> Document:
    gaps = {"gaps": gaps_in(view)} if view.gaps else {}
    return {**coverage(view.positions, view.missing), **gaps, "rejected": view.rejected}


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
