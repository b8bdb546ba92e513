"""The queries of the flights walkthrough.

Each is sent over the control topic, and its estimates are printed beside exact totals. The demo
fails if an interval misses its exact total. The data and the seed are fixed, so a miss cannot be
the bad luck of one run.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from ...clients.client import Client
from ...errors import KsketchError
from ...query.protocol import Document
from .flights import Flight, minute_of_year
from .output import print_accuracy, print_comparison

_SKETCHES = ("aircraft", "minutes", "crowded")
_TOP_K = 5
_SMALL_AIRLINE = "Virgin America"
# The start of each period, and its exclusive end.
_PERIODS = {
    "January": ("2013-01-01T00:00Z", "2013-02-01T00:00Z"),
    "June and July": ("2013-06-01T00:00Z", "2013-08-01T00:00Z"),
    "8 March": ("2013-03-08T00:00Z", "2013-03-09T00:00Z"),
    "5 October, 09:00 to 15:00": ("2013-10-05T09:00Z", "2013-10-05T15:00Z"),
    "1 November to Christmas": ("2013-11-01T00:00Z", "2013-12-25T00:00Z"),
}


def choose_aircraft(flights: Sequence[Flight]) -> list[str]:
    """Pick five aircraft by total delay: the two highest, the median and the two lowest."""
    ranked = [tail_number for tail_number, _ in _delay_by_aircraft(flights).most_common()]
    return [*ranked[:2], ranked[len(ranked) // 2], *ranked[-2:]]


def show_points_and_ranges(client: Client, sent: Sequence[Flight], aircraft: list[str]) -> None:
    """Print the total delay of these aircraft, and of some periods of the year.

    Raises unless every sketch has counted each flight in `sent` exactly once.
    """
    totals = _delay_by_aircraft(sent)
    reply = client.point(aircraft, sketch="aircraft", fresh=True)
    _compare("aircraft", {tail_number: totals[tail_number] for tail_number in aircraft}, reply)

    key_ranges = []
    period_totals = {}
    for name, (start, end) in _PERIODS.items():
        low = minute_of_year(datetime.fromisoformat(start))
        high = minute_of_year(datetime.fromisoformat(end)) - 1
        key_ranges.append((low, high))
        period_totals[name] = sum(flight.delay for flight in sent if low <= flight.minute <= high)
    reply = client.request("range", ranges=key_ranges, sketch="minutes", fresh=True)
    _compare("scheduled in (UTC)", period_totals, reply)

    for sketch in _SKETCHES:
        (info,) = client.info(sketch=sketch)["results"]
        if info["updates"] != len(sent) or info["total"] != totals.total():
            raise KsketchError(
                f"sketch {sketch} holds {info['updates']} flights and {info['total']} minutes, "
                f"but {len(sent)} flights and {totals.total()} minutes were sent"
            )


def show_top(client: Client, sent: Sequence[Flight]) -> None:
    """Print the aircraft with the largest total delays, and those with the smallest."""
    totals = _delay_by_aircraft(sent)
    _compare_top("latest aircraft", totals, client.top(_TOP_K, "largest", sketch="aircraft"))
    _compare_top("earliest aircraft", totals, client.top(_TOP_K, "smallest", sketch="aircraft"))


def show_december(client: Client, sent: Sequence[Flight]) -> None:
    """Print the aircraft with the largest total delays in December, from the time buckets."""
    since = datetime(2013, 12, 1, tzinfo=UTC)
    until = datetime(2014, 1, 1, tzinfo=UTC)
    minutes = range(minute_of_year(since), minute_of_year(until))
    totals = _delay_by_aircraft([flight for flight in sent if flight.minute in minutes])
    reply = client.top(_TOP_K, sketch="aircraft", since=since, until=until)
    _compare_top("worst of December (UTC)", totals, reply)


def show_crowded(client: Client, sent: Sequence[Flight], aircraft: list[str]) -> None:
    """Print the total delay of these aircraft by a sketch in which every cell has many keys."""
    totals = _delay_by_aircraft(sent)
    (info,) = client.info(sketch="crowded")["results"]
    reply = client.point(aircraft, sketch="crowded")
    title = f"{len(totals):,} keys, {info['width']} columns"
    _compare(title, {tail_number: totals[tail_number] for tail_number in aircraft}, reply)


def show_airline(client: Client, sent: Sequence[Flight], airlines: Mapping[str, str]) -> None:
    """Print the aircraft with the largest total delays in one group of the sketch `december`."""
    totals = _delay_by_aircraft(
        [flight for flight in sent if airlines[flight.tail_number] == _SMALL_AIRLINE]
    )
    reply = client.top(_TOP_K, sketch="december", group=_SMALL_AIRLINE, fresh=True)
    for result in reply["results"]:
        _airline, result["key"] = result["key"]
    _compare_top(f"{_SMALL_AIRLINE}, December", totals, reply)


def show_accuracy(client: Client, sent: Sequence[Flight]) -> None:
    """Print what each sketch has measured about its own error."""
    infos = {sketch: client.info(sketch=sketch)["results"][0] for sketch in _SKETCHES}
    aircraft_count = len({flight.tail_number for flight in sent})
    minute_count = len({flight.minute for flight in sent})
    print_accuracy(infos, [aircraft_count, minute_count, aircraft_count])


def _compare_top(title: str, totals: Counter[str], reply: Document) -> None:
    """Print a top list beside exact totals. Raise unless it has the true top keys, in order."""
    listed_totals = {result["key"]: totals[result["key"]] for result in reply["results"]}
    _compare(title, listed_totals, reply)
    true_top_totals = sorted(totals.values(), reverse=reply["order"] == "largest")[:_TOP_K]
    if list(listed_totals.values()) != true_top_totals or not reply["complete"]:
        raise KsketchError(f"the list of the {title} does not match the exact count")


def _compare(title: str, exact_totals: dict[str, int], reply: Document) -> None:
    """Print each result beside its exact total. Raise if an interval misses its total."""
    rows = [
        (name, total, result["estimate"], result["low"], result["high"])
        for (name, total), result in zip(exact_totals.items(), reply["results"], strict=True)
    ]
    print_comparison(title, rows)
    for name, total, _, low, high in rows:
        if not low <= total <= high:
            raise KsketchError(f"the interval for {name} misses its exact total")


def _delay_by_aircraft(flights: Sequence[Flight]) -> Counter[str]:
    """Return the exact total delay for each tail number."""
    totals: Counter[str] = Counter()
    for flight in flights:
        totals[flight.tail_number] += flight.delay
    return totals
