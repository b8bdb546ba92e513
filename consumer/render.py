"""Replies for a terminal. Nothing from a reply is ever read as markup or as an escape code."""

import json
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

import click
from rich.cells import cell_len

from .control import wire
from .text import printable

_NOT_ASCII = re.compile(r"[^ -~]")


def print_json(reply: wire.Document) -> None:
    # JSON itself lets through controls above 0x7E, which some terminals obey.
    text = wire.encode(reply).decode()
    click.echo(
        _NOT_ASCII.sub(lambda c: c[0] if c[0].isprintable() else json.dumps(c[0])[1:-1], text)
    )


def print_reply(op: str, reply: wire.Document, *, fresh: bool) -> None:
    results = reply["results"]
    if op == "checkpoint":
        positions = reply["positions"].items()
        rows = [[topic, int(p), offset] for topic, ends in positions for p, offset in ends.items()]
        print_table(["topic", "partition", "durable offset"], rows)
    elif op == "info":
        print_table(["sketch", reply["sketch"]], ([name, v] for name, v in results[0].items()))
    else:
        subject = "key" if op == "point" else "range"
        columns = ["estimate", "low", "high"]
        print_table(
            [subject, *columns],
            ([label(result[subject]), *(result[c] for c in columns)] for result in results),
        )
        percent = (Decimal(str(reply["confidence"])) * 100).normalize()
        click.echo(f"\nEach interval holds with {percent:f}% confidence ({reply['estimator']}).")
    for note in _notes(reply, fresh=fresh or op == "checkpoint"):
        click.echo(printable(note), err=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], indent: int = 0) -> None:
    """The first column is set left and the rest right. Nothing is cut to fit the terminal."""
    cells = [[printable(_cell(value)) for value in row] for row in [header, *rows]]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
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
    if isinstance(value, list):
        return label(value)
    return "none" if value is None else str(value)


def _notes(reply: wire.Document, *, fresh: bool) -> Iterable[str]:
    if not fresh:
        age = reply.get("age_seconds")
        snapshots = f", partly from snapshots up to {age:.0f} s old" if age else ""
        yield f"This is the count so far{snapshots}; --fresh waits for any backlog."
    if missing := reply.get("missing"):
        names = ", ".join(f"{topic}[{n}]" for topic, numbers in missing.items() for n in numbers)
        yield (
            f"Warning: this leaves out {names}. Either counting has only just begun, "
            "or the workers do not share one --checkpoint-dir."
        )
    if rejected := reply.get("rejected"):
        yield f"Warning: bad records skipped: {rejected:,}. The worker's log gives the reasons."
