"""The demo on a user's file, step by step."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from decimal import Decimal

import click

from sketch_core.worker_api import INT64_MAX, key_from_hash

from ...clients.client import Client
from ...errors import KsketchError
from ...query.protocol import Document
from ...text import printable
from ..datafile.line_reader import LineReader, open_lines
from ..datafile.numbers import Number
from ..datafile.progress_bar import progress
from ..datafile.read_errors import FileError
from ..datafile.read_options import ReadOptions
from ..datafile.rows import Row, Rows
from ..datafile.sender import Sender, count_of
from ..render import label, print_notes, print_table
from .comparisons import ACCURACY, print_beside_exact
from .exact_count import ExactCount
from .fixture import Stage, program, stay_up, step

TOPIC = "rows"
_TOP = 5
# The broker drops all but a partition's newest 5 MiB, read or not. So at most this much is
# unread at a time, even if it all goes to one partition with each record in a batch of its own.
_UNREAD_BYTES = 4 * 2**20
_RECORD_BYTES = 100  # a batch's header, a record's framing and the longest delta
_PATIENCE_SECONDS = 60


def tour_of_file(path: str, choices: ReadOptions, *, stay: bool) -> None:
    started = time.monotonic()
    with ExitStack() as stack:
        # The scale must be known before the worker starts, so the file is read twice.
        source = stack.enter_context(open_lines(path, rereadable=True))
        checked, exact = _check(source, choices)
        stage = Stage(stack, _config(choices, checked.scale, exact), [TOPIC])
        address = stage.broker.address
        step(2, stage.title)
        worker = stage.start_worker()
        worker.wait_for("joining group")
        client = stack.enter_context(Client(address, TOPIC, timeout_seconds=_PATIENCE_SECONDS))

        step(3, f"Send {count_of(checked.count)}")
        rows = Rows(source, choices)
        with progress("   Sending", rows):
            info = send_in_portions(rows, Sender(stage.broker.producer, TOPIC), client)
        if (info["updates"], info["total"]) != (checked.count, checked.total):
            raise KsketchError(
                f"the sketch holds {info['updates']} rows that add up to {info['total']}, and the "
                f"file had {checked.count} and {checked.total}; if it has changed, run this again"
            )

        step(4, "Ask over the control topic; a named key's interval holds with 99% confidence\n")
        held, shown = _ask(client, exact, choices, checked.scale)
        step(5, "Ask how accurate the answers are; a sample of the keys is counted exactly\n")
        figures = [[title, info[field]] for field, title in ACCURACY.items()]
        if exact.distinct_keys is not None:
            figures.insert(0, ["keys, exactly", exact.distinct_keys])
        print_table(["sketch".ljust(36), "default".rjust(9)], figures, indent=3)
        click.echo(
            f"\nThe sketch counted {count_of(checked.count)} exactly once, with a total of "
            f"{Decimal(info['total']):,f}. Intervals above that hold the exact value: "
            f"{held} of {shown} ({time.monotonic() - started:.0f} s)."
        )
        if held < shown:
            click.echo(
                "Where no key stands out, a top list holds the keys that noise pushed furthest, so "
                "its intervals miss more often than those of the audit sample."
            )
        if stay:
            query = f"{program()} query -b {address} -t {TOPIC}"
            metrics = f"curl -s {worker.metrics_url} | grep ^ksketch_error_bound"
            stay_up(worker, [f"{query} top 20", f"{query} info", metrics])


def _check(source: LineReader, choices: ReadOptions) -> tuple[Rows, ExactCount]:
    def again() -> Iterator[Row]:
        with progress("   Counting", rows := Rows(source, choices)):
            yield from rows

    rows = Rows(source, choices)
    step(1, printable(f"Read {source.name} as {rows.description}"))
    with progress("   Checking", rows):
        exact = ExactCount(rows, choices.key_type, again)
    print_notes(rows.notes)
    if not rows.count:
        raise FileError(f"{source.name} has no rows under its header; check what wrote it")
    if exact.volume * 10**rows.scale > INT64_MAX:
        raise FileError(
            f"{source.name}: at scale {rows.scale} the deltas' sizes add up to more than a 64-bit "
            "counter holds; round them, or count in larger units"
        )
    click.echo(f"   {count_of(rows.count)}, counted with --scale {rows.scale}")
    return rows, exact


def _config(choices: ReadOptions, scale: int, exact: ExactCount) -> str:
    lines = [f'topics = ["{TOPIC}"]', f'key_type = "{choices.key_type}"', f"scale = {scale}"]
    if exact.domain is not None and choices.key_type == "int":
        lines.append('range = "{}:{}"'.format(*exact.domain))
    return "\n".join(["[sketch.default]", *lines])


def send_in_portions(rows: Iterable[Row], sender: Sender, client: Client) -> Document:
    """Returns the sketch's `info`, once it has counted them all."""
    remaining = iter(rows)

    def portion() -> Iterator[Row]:
        size = 0
        for row in remaining:
            yield row
            if (size := size + _RECORD_BYTES + len(row[1])) > _UNREAD_BYTES:
                return

    while True:
        before = sender.written
        sender.send(portion())
        info: Document = client.info(fresh=True)["results"][0]
        if sender.written == before:
            return info


def _ask(client: Client, exact: ExactCount, choices: ReadOptions, scale: int) -> tuple[int, int]:
    """Print the answers. Returns how many intervals hold the exact value, and of how many."""
    tables = {"largest totals": client.top(_TOP, "largest")["results"]}
    largest = {each["key"] for each in tables["largest totals"] if "truncated" not in each}
    smallest = client.top(_TOP, "smallest")["results"]
    tables["smallest totals"] = [each for each in smallest if each["key"] not in largest]
    keys = [str(each["key"]).encode() for results in tables.values() for each in results]
    spans = exact.spans()
    by_key, by_span = exact.totals(keys, spans)
    verdicts = []

    def row(name: str, total: Number | None, result: Document) -> list[object]:
        amounts = [result["estimate"], result["low"], result["high"]]
        if total is None:
            return [name, "?", *amounts]
        verdicts.append(result["low"] <= total <= result["high"])
        return [name, Decimal(int(total * 10**scale)).scaleb(-scale), *amounts]

    for title, results in tables.items():
        # The sketch keeps only the start of a long key, which does not tell whose total it is.
        rows = [
            row(label(each["key"]) + "...", None, each)
            if "truncated" in each
            else row(label(each["key"]), by_key[str(each["key"]).encode()], each)
            for each in results
        ]
        if rows:
            print_beside_exact(title, rows)
    if spans:
        ends = [[key_from_hash(code, choices.key_type) for code in span] for span in spans]
        results = client.request("range", ranges=ends)["results"]
        print_beside_exact("range", map(row, map(label, ends), by_span, results))
    return sum(verdicts), len(verdicts)
