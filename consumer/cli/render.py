"""Replies for a terminal. Nothing from a reply is ever read as markup or as an escape code."""

import json
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import click
from rich.cells import cell_len

from ..query import protocol
from ..settings.values import format_time
from ..text import join_truncated, printable

_MAX_PADDED = 72  # one longer cell sticks out, and does not widen every row
_ENDS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "largest": ("above ", operator.pos),
    "smallest": ("below ", operator.neg),
    "absolute": ("of a size above ", abs),
}
_TIMES = ("kept_since", "kept_until", "complete_since")
_NOT_ASCII = re.compile(r"[^ -~]")


def print_json(reply: protocol.Document) -> None:
    # JSON itself lets through controls above 0x7E, which some terminals obey.
    text = protocol.encode(reply).decode()
    click.echo(
        _NOT_ASCII.sub(lambda c: c[0] if c[0].isprintable() else json.dumps(c[0])[1:-1], text)
    )


def print_reply(op: str, reply: protocol.Document, *, fresh: bool) -> None:
    """Unless it is `fresh`, a note says that the answer may lag."""
    results = reply["results"]
    if op == "checkpoint":
        positions = reply["positions"].items()
        rows = [[topic, int(p), offset] for topic, ends in positions for p, offset in ends.items()]
        print_table(["topic", "partition", "durable offset"], rows)
    elif op == "info":
        print_facts(reply.get("sketch", ""), results[0])
    elif op == "quantile":
        print_table(list(results[0]), (result.values() for result in results))
        click.echo(
            "\nEach true quantile lies from low to high, provided that no total is negative."
        )
    else:
        _print_estimates(op, reply)
    if span := reply.get("span"):
        before = reply.get("previous_span")
        less = f", less those from {format_time(before['since'])} to its start" if before else ""
        counts = f"{'Changes are the' if before else 'These are the'} counts from {_between(span)}"
        click.echo("\n" * (op == "info") + f"{counts}{less}.")
    if not fresh and op != "checkpoint":
        age = reply.get("age_seconds")
        old = f", partly from snapshots up to {age:.1f} s old" if age else ""
        print_notes([f"This is the count so far{old}; --fresh waits for any backlog."])
    print_notes(warnings_in(reply))


def print_facts(sketch: str, facts: protocol.Document) -> None:
    times = {name: format_time(facts[name]) for name in _TIMES if facts.get(name) is not None}
    print_table(["sketch", sketch], (facts | times).items())


def _between(span: protocol.Document) -> str:
    return f"{format_time(span['since'])} until {format_time(span['until'])}"


def _print_estimates(op: str, reply: protocol.Document) -> None:
    results = reply["results"]
    columns = ["estimate", "low", "high", *(["previous", "current"] if op == "movers" else [])]
    if op == "inner_product":
        subject, labels = "sketches", [f"{reply['sketch']} x {reply['with']['sketch']}"]
    else:
        subject = "range" if op == "range" else "key"
        labels = [label(each[subject]) + "..." * ("truncated" in each) for each in results]
    rows = zip(labels, results, strict=True)
    header = [subject, "change" if op == "movers" else "estimate", *columns[1:]]
    print_table(header, ([name, *map(each.get, columns)] for name, each in rows))
    percent = (Decimal(str(reply["confidence"])) * 100).normalize()
    holds = f"holds with {percent:f}% confidence ({reply['estimator']})"
    if "order" not in reply:
        click.echo(f"\nEach interval {holds}.")
        return
    click.echo(f"\nAn interval {holds} for a key named in advance; these lean outward.")
    if op == "movers":
        click.echo("Change, previous and current are estimated apart, and need not add up.")
    for line in _trust_in_top(reply):
        click.echo(line)


def _trust_in_top(reply: protocol.Document) -> Iterator[str]:
    bound, last = reply["unranked_bound"], next(reversed(reply["results"]), None)
    beyond, size = _ENDS[reply["order"]]
    amount = "change" if "previous_span" in reply else "total"
    if bound is None:
        none = (
            "No key was counted in that time; info shows which times have buckets."
            if "span" in reply
            else "No key has been counted yet."
        )
        yield "Every key was considered." if last else none
    else:
        yield f"Every key with a {amount} {beyond}{_cell(bound)} was considered."
        if last is None or size(last["estimate"]) < size(bound):
            yield "One short of that could be missing from this list; see --candidates."
    if last and 2 * (last["high"] - last["low"]) > abs(last["estimate"]):
        flag = "--window-epsilon" if "span" in reply else "--epsilon"
        yield f"The last {amount}s are near the noise, so their places may be chance; see {flag}."


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        click.echo(printable(note), err=True)


def print_table(header: Sequence[str], rows: Iterable[Iterable[object]], indent: int = 0) -> None:
    """The first column is set left and the rest right. Nothing is cut to fit the terminal."""
    cells = [[printable(_cell(value)) for value in row] for row in [header, *rows]]
    widths = [min(max(map(cell_len, column)), _MAX_PADDED) for column in zip(*cells, strict=True)]
    for number, row in enumerate(cells):
        gaps = [" " * (width - cell_len(cell)) for width, cell in zip(widths, row, strict=True)]
        rest = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
        line = " " * indent + "  ".join([row[0] + gaps[0], *rest])
        click.secho(line.rstrip(), bold=number == 0)


def label(subject: object) -> str:
    """A reply's key or range."""
    if isinstance(subject, dict):
        return f"hex:{subject['hex']}"
    if isinstance(subject, list):
        return f"{subject[0]}..{subject[1]}"
    return str(subject) or '""'


def _cell(value: object) -> str:
    if isinstance(value, int | Decimal):
        return f"{value:,}" if isinstance(value, int) else f"{value:,f}"
    if isinstance(value, float):
        return f"{Decimal(repr(value)).normalize():,f}"
    if isinstance(value, list):
        return label(value)
    return "none" if value is None else str(value)


def warnings_in(reply: protocol.Document) -> Iterator[str]:
    """What an answer leaves out."""
    if missing := reply.get("missing"):
        names = [f"{topic}[{number}]" for topic, numbers in missing.items() for number in numbers]
        yield f"Warning: this leaves out {join_truncated(names)}, for lack of a shard."
    for span in reply.get("previous_span"), reply.get("span"):
        if span and not span["complete"]:
            yield (
                f"Warning: the counts from {_between(span)} are incomplete, as buckets had not "
                f"begun or have been dropped. Spans from {format_time(span['complete_since'])} on "
                "are whole."
            )
    if gaps := reply.get("gaps"):
        names = [f"{gap['topic']}[{gap['partition']}] ({gap['cause']})" for gap in gaps]
        yield f"Warning: the counts have gaps in {join_truncated(names)}; -J gives the offsets."
    if rejected := reply.get("rejected"):
        yield f"Warning: bad records skipped: {rejected:,}. The worker's log gives the reasons."
    if (other := reply.get("with")) and other["sketch"] != reply["sketch"]:
        yield from (f"{warning} (Sketch {other['sketch']}.)" for warning in warnings_in(other))
