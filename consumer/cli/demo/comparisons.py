"""The demo's questions, each put over the control topic and set beside an exact count."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from ...clients.client import Client
from ...errors import KsketchError
from ...query.protocol import Document
from ..render import print_table
from .flights import Flight, minute_of

_SPANS = {
    "January": ((1, 1), (2, 1)),
    "June and July": ((6, 1), (8, 1)),
    "8 March": ((3, 8), (3, 9)),
    "5 October, 09:00 to 15:00": ((10, 5, 9), (10, 5, 15)),
    "1 November to Christmas": ((11, 1), (12, 25)),
}
_TOP = 5
ACCURACY = {
    "distinct_keys": "keys, by the sketch",
    "audit_keys": "keys in the audit sample",
    "audit_mean_absolute_error": "their mean error, measured",
    "audit_coverage": "their share inside the intervals",
    "interval_width": "width of a calibrated interval",
    "error_bound": "textbook bound on the error",
}


def choose_aircraft(flights: Sequence[Flight]) -> list[str]:
    """The two that were latest in total, a middling one, and the two that were earliest."""
    ranked = [tail for tail, _ in _by_aircraft(flights).most_common()]
    return [*ranked[:2], ranked[len(ranked) // 2], *ranked[-2:]]


def ask(client: Client, sent: Sequence[Flight], aircraft: list[str]) -> None:
    """Print the answers. Raise unless each flight counted once and each interval holds."""
    totals = _by_aircraft(sent)
    points = client.point(aircraft, sketch="aircraft", fresh=True)
    _compare("aircraft", {tail: totals[tail] for tail in aircraft}, points)

    spans = {name: (_minute(start), _minute(end) - 1) for name, (start, end) in _SPANS.items()}
    ranges = client.request("range", ranges=list(spans.values()), sketch="minutes", fresh=True)
    exact = {
        name: sum(flight.delay for flight in sent if low <= flight.minute <= high)
        for name, (low, high) in spans.items()
    }
    _compare("scheduled in (UTC)", exact, ranges)

    for sketch in ("aircraft", "minutes"):
        (info,) = client.info(sketch=sketch)["results"]
        if (info["updates"], info["total"]) != (len(sent), totals.total()):
            raise KsketchError(
                f"sketch {sketch} holds {info['updates']} flights and {info['total']} minutes, "
                f"where {len(sent)} and {totals.total()} were sent"
            )


def show_top(client: Client, sent: Sequence[Flight]) -> None:
    """Print both ends. Raise unless they are those of an exact count."""
    totals = _by_aircraft(sent)
    for order, title in ("largest", "latest"), ("smallest", "earliest"):
        _compare_top(f"{title} aircraft", totals, client.top(_TOP, order, sketch="aircraft"))


def show_december(client: Client, sent: Sequence[Flight]) -> None:
    since, until = datetime(2013, 12, 1, tzinfo=UTC), datetime(2014, 1, 1, tzinfo=UTC)
    first, end = minute_of(since), minute_of(until)
    totals = _by_aircraft([flight for flight in sent if first <= flight.minute < end])
    reply = client.top(_TOP, sketch="aircraft", since=since, until=until)
    _compare_top("worst of December (UTC)", totals, reply)


def show_accuracy(client: Client, sent: Sequence[Flight]) -> None:
    infos = [client.info(sketch=sketch)["results"][0] for sketch in ("aircraft", "minutes")]
    rows = [["keys, exactly", len({f.tail for f in sent}), len({f.minute for f in sent})]]
    rows += [[title, *(info[field] for info in infos)] for field, title in ACCURACY.items()]
    print_table(["sketch".ljust(36), "aircraft".rjust(9), "minutes".rjust(9)], rows, indent=3)
    print()


def print_beside_exact(subject: str, rows: Iterable[Iterable[object]]) -> None:
    header = [subject.ljust(25), *(name.rjust(9) for name in ("exact", "estimate", "low", "high"))]
    print_table(header, rows, indent=3)
    print()


def _compare_top(subject: str, totals: Counter[str], reply: Document) -> None:
    found = {result["key"]: totals[result["key"]] for result in reply["results"]}
    _compare(subject, found, reply)
    exact = sorted(totals.values(), reverse=reply["order"] == "largest")[:_TOP]
    if list(found.values()) != exact or not reply["complete"]:
        raise KsketchError(f"these are not the {subject}")


def _compare(subject: str, exact: dict[str, int], reply: Document) -> None:
    rows = [
        (name, total, result["estimate"], result["low"], result["high"])
        for (name, total), result in zip(exact.items(), reply["results"], strict=True)
    ]
    print_beside_exact(subject, rows)
    for name, total, _, low, high in rows:
        # The data and the seed are fixed, so this cannot be bad luck on one run alone.
        if not low <= total <= high:
            raise KsketchError(f"the interval for {name} misses its exact total")


def _by_aircraft(flights: Sequence[Flight]) -> Counter[str]:
    totals: Counter[str] = Counter()
    for flight in flights:
        totals[flight.tail] += flight.delay
    return totals


def _minute(moment: tuple[int, ...]) -> int:
    month, day, hour = (*moment, 0)[:3]
    return minute_of(datetime(2013, month, day, hour, tzinfo=UTC))
