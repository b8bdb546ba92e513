"""Prints replies for a terminal, as tables or as JSON.

Results, and the lines that explain them, go to standard output. Notes and warnings go to standard
error. Keys and names come from outside, so they are escaped: a terminal never reads anything in a
reply as markup or as an escape code.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

import click
from rich.cells import cell_len

from sketch_core.worker_api import format_key_parts

from ..query import protocol
from ..query.protocol import Document
from ..settings.values import format_time
from ..wording import join_truncated, printable
from .ranking_caveats import group_list_caveats, ranked_noun, ranking_caveats

_MAX_COLUMN_WIDTH = 72  # a longer cell sticks out of its column, and does not widen every row
_TIME_FIELDS = ("kept_since", "kept_until", "complete_since")
_GROUP_FIELDS = ("group", "group_count", "max_groups", "group_candidates", "group_bytes")
_INTERVAL_FIELDS = ("estimate", "low", "high")
_NOT_PRINTABLE_ASCII = re.compile(r"[^ -~]")


def print_json(document: Document) -> None:
    """Print a document as one line of JSON, with every unprintable character escaped.

    JSON itself allows control characters above 0x7E, and some terminals obey them.
    """

    def escape(match: re.Match[str]) -> str:
        character = match.group()
        return character if character.isprintable() else json.dumps(character).strip('"')

    text = protocol.encode(document).decode()
    click.echo(_NOT_PRINTABLE_ASCII.sub(escape, text))


def print_reply(op: str, reply: Document, *, fresh: bool) -> None:
    """Print a reply as a table, with its warnings. Unless `fresh`, note that it may lag."""
    results = reply["results"]
    if op == "checkpoint":
        _print_saved_offsets(reply)
    elif op == "sketches":
        rows = ([result["sketch"], ", ".join(result["topics"])] for result in results)
        print_table(["sketch", "topics"], rows)
    elif op == "info":
        print_info(reply.get("sketch", ""), results[0])
    elif op == "quantile":
        print_table(list(results[0]), (result.values() for result in results))
        click.echo(
            "\nEach true quantile is between low and high, provided that no key's total is "
            "negative."
        )
    else:
        _print_estimates(op, reply)
        _print_histories(op, reply)
        _print_confidence(op, reply)
    if reply.get("span"):
        if op == "info":
            click.echo()  # the other tables are already followed by a blank line
        _print_time_range(reply)
    if note := reply.get("note"):
        if op == "info":
            click.echo()
        click.echo(printable(note))
    if not fresh and op not in {"checkpoint", "sketches"}:
        _print_staleness(reply)
    print_notes(reply_warnings(reply))


def print_info(sketch_name: str, info: Document) -> None:
    """Print the result of an `info` query, one field a row, with its times in ISO 8601."""
    times = {name: format_time(info[name]) for name in _TIME_FIELDS if info.get(name) is not None}
    if info.get("group") is None:
        info = {name: value for name, value in info.items() if name not in _GROUP_FIELDS}
    print_table(["sketch", sketch_name], (info | times).items())


def print_notes(notes: Iterable[str]) -> None:
    """Print each note on standard error, escaped."""
    for note in notes:
        click.echo(printable(note), err=True)


def print_table(header: Sequence[str], rows: Iterable[Iterable[object]], indent: int = 0) -> None:
    """Print a table under a bold header, with the first column aligned left and the rest right.

    Nothing is cut to fit the terminal.
    """
    table = [[printable(_format_cell(value)) for value in row] for row in [header, *rows]]
    columns = zip(*table, strict=True)
    widths = [min(max(map(cell_len, column)), _MAX_COLUMN_WIDTH) for column in columns]
    for row_index, row in enumerate(table):
        padded_cells = []
        for column_index, cell in enumerate(row):
            padding = " " * (widths[column_index] - cell_len(cell))
            padded_cells.append(cell + padding if column_index == 0 else padding + cell)
        line = " " * indent + "  ".join(padded_cells)
        click.secho(line.rstrip(), bold=row_index == 0)


def format_key(key: object) -> str:
    """Format a reply's key. A composite key becomes the JSON array that `point` takes."""
    return format_key_parts(key) if isinstance(key, list) else format_key_or_range(key)


def format_key_or_range(value: object) -> str:
    """Format a reply's range or plain key. A key that is not UTF-8 arrives as {"hex": ...}."""
    if isinstance(value, dict):
        return f"hex:{value['hex']}"
    if isinstance(value, list):
        low, high = value
        return f"{low}..{high}"
    return str(value) or '""'


def reply_warnings(reply: Document) -> Iterator[str]:
    """Yield a warning for each kind of data that the reply leaves out."""
    if missing := reply.get("missing"):
        partitions = [
            f"{topic}[{number}]" for topic, numbers in missing.items() for number in numbers
        ]
        yield f"Warning: this leaves out {join_truncated(partitions)}, not counted so far."
    for time_range in (reply.get("previous_span"), reply.get("span")):
        if time_range and not time_range["complete"]:
            yield (
                f"Warning: the counts {_format_time_range(time_range)} are incomplete, because "
                "time buckets were not yet being kept or have since been dropped. Time ranges "
                f"that start at {format_time(time_range['complete_since'])} or later are complete."
            )
    histories = (result.get("history", ()) for result in reply.get("results", ()))
    if any("complete" in entry for history in histories for entry in history):
        yield "Warning: a time bucket that is marked incomplete may be missing some updates."
    if gaps := reply.get("gaps"):
        partitions = [f"{gap['topic']}[{gap['partition']}] ({gap['cause']})" for gap in gaps]
        yield (
            f"Warning: the counts have gaps in {join_truncated(partitions)}. "
            "The JSON output (-J) gives the offsets."
        )
    if rejected := reply.get("rejected"):
        yield f"Warning: bad records skipped: {rejected:,}. The worker's log gives the reasons."
    other = reply.get("with")  # the second sketch of an inner product
    if other and other["sketch"] != reply["sketch"]:
        for warning in reply_warnings(other):
            yield f"{warning} (Sketch {other['sketch']}.)"


def _print_saved_offsets(reply: Document) -> None:
    """Print the offset up to which a `checkpoint` has saved each partition."""
    rows = []
    for topic, offsets in reply["positions"].items():
        for partition, offset in offsets.items():
            rows.append([topic, int(partition), offset])
    print_table(["topic", "partition", "durable offset"], rows)


def _print_estimates(op: str, reply: Document) -> None:
    """Print the table of a point, range, top, movers, groups or inner_product reply."""
    subject, labels = _result_labels(op, reply)
    fields = [*_INTERVAL_FIELDS]
    headings = [*_INTERVAL_FIELDS]
    if op == "movers":
        fields = [*_INTERVAL_FIELDS, "previous", "current"]
        headings = ["change", "low", "high", "previous", "current"]
    elif op == "groups":
        fields = ["volume", *_INTERVAL_FIELDS]
        headings = ["volume", "total", "low", "high"]
    labelled = zip(labels, reply["results"], strict=True)
    rows = [[label, *map(result.get, fields)] for label, result in labelled]
    print_table([subject, *headings], rows)


def _print_histories(op: str, reply: Document) -> None:
    """Print a row for each time bucket of each result, if the results have histories."""
    if not any("history" in result for result in reply["results"]):
        return
    subject, labels = _result_labels(op, reply)
    rows = []
    for label, result in zip(labels, reply["results"], strict=True):
        for entry in result["history"]:
            times = map(format_time, (entry["since"], entry["until"]))
            mark = "" if entry.get("complete", True) else "incomplete"
            rows.append([label, *times, *map(entry.get, _INTERVAL_FIELDS), mark])
    click.echo()
    if rows:
        print_table([subject, "since", "until", *_INTERVAL_FIELDS, ""], rows)
    else:
        click.echo("There is no history, because no time bucket of that time has had an update.")


def _result_labels(op: str, reply: Document) -> tuple[str, list[str]]:
    """Return the heading of a table's first column, and each result's text in that column."""
    if op == "inner_product":
        return "sketches", [f"{reply['sketch']} x {reply['with']['sketch']}"]
    field = {"range": "range", "groups": "group"}.get(op, "key")
    format_label = format_key_or_range if op == "range" else format_key
    labels = []
    for result in reply["results"]:
        suffix = "..." if "truncated" in result else ""
        labels.append(format_label(result[field]) + suffix)
    return ranked_noun(reply) if field == "key" else field, labels


def _print_confidence(op: str, reply: Document) -> None:
    """Print how far the estimates can be trusted, which is less for a ranked list of keys."""
    percent = (Decimal(str(reply["confidence"])) * 100).normalize()
    confidence = f"{percent:f}% confidence ({reply['estimator']})"
    if "order" not in reply:
        click.echo(f"\nEach interval holds with {confidence}.")
        for line in group_list_caveats(reply) if op == "groups" else ():
            click.echo(line)
        return
    noun = ranked_noun(reply)
    click.echo(f"\nFor a {noun} that you name in advance, an interval holds with {confidence}.")
    click.echo(
        f"These {noun}s were ranked by estimates that noise can exaggerate, so their intervals "
        "miss more often."
    )
    if op == "movers":
        click.echo("Change, previous and current are estimated separately, and may not add up.")
    for line in ranking_caveats(reply):
        click.echo(line)


def _print_time_range(reply: Document) -> None:
    """Print the time range that the reply covers, and for movers the one it is compared with."""
    current = _format_time_range(reply["span"])
    if previous_range := reply.get("previous_span"):
        previous = _format_time_range(previous_range)
        click.echo(f"Each change is the count {current}, minus the count {previous}.")
    else:
        click.echo(f"These are the counts {current}.")


def _print_staleness(reply: Document) -> None:
    """Note that the reply may not cover the newest records."""
    note = "This covers the records counted so far"
    if age_seconds := reply.get("age_seconds"):
        note += f", partly from snapshots up to {age_seconds:.1f} s old"
    print_notes([f"{note}. Add --fresh to wait for any backlog."])


def _format_time_range(time_range: Document) -> str:
    return f"from {format_time(time_range['since'])} until {format_time(time_range['until'])}"


def _format_cell(value: object) -> str:
    """Format a table's cell. A number gets thousands separators, and never an exponent."""
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, Decimal):
        return f"{value:,f}"
    if isinstance(value, float):
        return f"{Decimal(repr(value)).normalize():,f}"
    if isinstance(value, list):
        return format_key_or_range(value)
    return "none" if value is None else str(value)
