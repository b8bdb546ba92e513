"""The dashboard's panels about the data: its sums, its top keys, and the watched keys."""

from .panels import Line, Panel, chart, figure, interval_table, words_for
from .queries import freshest, of_sketch, top_keys

_ALL_TIME = 0
_INCOMPLETE = -1


def top_keys_and_sums() -> list[Panel]:
    return [
        _span(),
        chart(
            "Total",
            "The exact sum of all deltas since the sketch began, in the deltas' units. The line "
            "is interrupted while a partition is missing.",
            "short",
            Line(freshest(of_sketch("view_total"))),
            span=10,
        ).height(6),
        chart(
            "Volume",
            "The exact sum of the absolute values of all deltas since the sketch began.",
            "short",
            Line(freshest(of_sketch("view_volume"))),
            span=10,
        ).height(6),
        _top_keys("Leaders", "largest"),
        _top_keys("Laggards", "smallest"),
    ]


def watched(kind: str) -> Panel:
    def line(field: str) -> str:
        series = of_sketch(f"watched_{kind}_{field}", f'{kind}=~"${kind}"')
        return freshest(series, by=f"sketch, {kind}")

    name = f"{{{{sketch}}}}: {{{{{kind}}}}}"
    return chart(
        f"Watched {kind}s",
        f"The total of each --watch-{kind}, with its interval. It covers all time, or the span of "
        "--watch-last. The lines are interrupted while a partition or a part of that span is "
        "missing.",
        "short",
        Line(line("estimate"), name),
        Line(line("low"), f"{name}, low", True),
        Line(line("high"), f"{name}, high", True),
        span=12,
    ).no_value(f"list some with --watch-{kind}")


def _span() -> Panel:
    incomplete = f"({of_sketch('watched_span_complete')} == 0) + {_INCOMPLETE}"
    all_time = f"{_ALL_TIME} * {of_sketch('view_updates')}"
    spans = f"({incomplete} or {of_sketch('watched_span_seconds')} or {all_time})"
    words = words_for({_ALL_TIME: ("all time", "text"), _INCOMPLETE: ("incomplete", "orange")})
    return (
        figure(
            "Span of the keys",
            "The time that the leaders, the laggards and the watched keys cover. --watch-last "
            "sets it. While the time buckets are missing a part of it, those panels are empty.",
            "s",
            freshest(spans),
        )
        .span(4)
        .height(6)
        .mappings([words])
    )


def _top_keys(title: str, order: str) -> Panel:
    return interval_table(
        title,
        f"Each sketch's keys with the {order} totals, at the end of the dashboard's time range. "
        "A key's true total is between low and high, at the sketch's confidence. Keys whose "
        "intervals overlap may be in the wrong order.",
        top_keys(order),
        descending=order == "largest",
    ).no_value("No keys. Run the workers with --watch-top 10, or check the span above.")
