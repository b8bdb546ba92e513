"""The steps of `ksketch demo FILE`, which counts a user's file and checks the estimates.

The file is read at least twice. The first pass counts it exactly and finds the scale, which must
be known before the worker starts. The second pass sends it to the embedded broker. If the
rows have times, a third pass counts one span of them exactly.

Expressions are evaluated as the file is read, so each record that is sent holds one update.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import click

from sketch_core.worker_api import INT64_MAX, TimeRange, join_key_parts, key_from_hash

from ...clients.client import Client
from ...errors import KsketchError
from ...query.protocol import Document
from ...settings.values import format_duration_ms, format_time
from ...wording import printable
from ..datafile.expression_rows import ExpressionRows, open_rows
from ..datafile.line_reader import LineReader, open_lines
from ..datafile.numbers import Number
from ..datafile.progress_bar import progress
from ..datafile.read_errors import FileError
from ..datafile.read_options import ReadOptions
from ..datafile.rows import Row, Rows
from ..datafile.sender import VALUE_ENCODERS, Sender, composite_key_value, format_row_count
from ..render import format_key, format_key_or_range, print_notes
from .embedded_deployment import QUERY_TIMEOUT_SECONDS, DemoFixture, WorkerProcess
from .exact_count import ExactCount
from .output import (
    CURL,
    ksketch_command,
    print_accuracy,
    print_comparison,
    print_step,
    print_suggestions,
)
from .time_span import DemoWindows, count_span

_TOPIC = "rows"
_TOP_K = 5
# The broker drops all but a partition's newest 5 MiB, even if the worker has not read it. So the
# demo leaves at most this much unread. That is safe even if every record goes to one partition, in
# a record batch of its own.
_MAX_UNREAD_BYTES = 4 * 2**20
_RECORD_OVERHEAD_BYTES = 100  # a batch's header and a record's framing


class _Comparison(NamedTuple):
    """A query's result for one key or range, with the exact total to compare it with."""

    label: str
    exact_total: Number | None  # None if it is unknown
    result: Document


def run_file_walkthrough(
    path: str, options: ReadOptions, window_ms: int | None, *, stay: bool
) -> None:
    """Run and narrate each step. With `stay`, keep the broker and the worker up afterwards."""
    started = time.monotonic()
    with ExitStack() as stack:
        source = stack.enter_context(open_lines(path, rereadable=True))
        first_pass, exact = _check_and_count(source, options)  # step 1
        windows = None
        if first_pass.times is not None:
            windows = DemoWindows.for_times(first_pass.times, window_ms)
            _print_windows(first_pass.times, windows)

        config = _build_config(options, first_pass, exact, windows)
        fixture = DemoFixture(stack, config, [_TOPIC], http_queries=stay)
        address = fixture.broker.address
        print_step(2, fixture.step_title)
        worker = fixture.start_worker()
        worker.wait_until_started()
        client = stack.enter_context(Client(address, _TOPIC, timeout_seconds=QUERY_TIMEOUT_SECONDS))

        sent = _describe_updates(first_pass.count, exact.updates)
        print_step(3, f"Send {sent}")
        encode_value = composite_key_value if first_pass.key_parts > 1 else VALUE_ENCODERS["text"]
        sender = Sender(fixture.broker.producer, _TOPIC, encode_value)
        rows = open_rows(source, options)
        with progress("   Sending", rows):
            info = send_in_chunks(rows, sender, client)
        _check_sums(info, exact.updates, exact.total)

        print_step(
            4, "Query the worker. For a key named in advance, an interval has 99% confidence\n"
        )
        hits = _show_estimates(client, exact, options, first_pass.scale)
        if windows is not None:
            hits += _show_span(client, windows, _reread(source, options), first_pass.scale)

        print_step(5, "Check the accuracy on the audit sample, whose keys are counted exactly\n")
        exact_key_counts = None if exact.distinct_keys is None else [exact.distinct_keys]
        print_accuracy({"default": info}, exact_key_counts)
        click.echo(
            f"The sketch counted {sent} exactly once, "
            f"with a total of {Decimal(info['total']):,f}. "
            "Intervals above that contain the exact value: "
            f"{sum(hits)} of {len(hits)} ({time.monotonic() - started:.0f} s)."
        )
        if not all(hits):
            click.echo(
                "When no key stands out, a top list has the keys whose estimates noise exaggerated "
                "most, so its intervals miss more often than those of the audit sample."
            )
        if stay:
            print_suggestions(_suggested_commands(address, worker, windows), worker.page_url)
            worker.wait_forever()


def _suggested_commands(
    address: str, worker: WorkerProcess, windows: DemoWindows | None
) -> dict[str, list[str]]:
    """Return shell commands that query the file's sketch, by what they do."""
    query = f"{ksketch_command()} query -b {address} -t {_TOPIC}"
    queries = [f"{query} top 20", f"{query} info"]
    if windows is not None:
        since, until = map(format_time, windows.span)
        queries.append(f"{query} top 20 --since {since} --until {until}")
    return {
        "Query over Kafka": queries,
        "Query over HTTP, and read a metric": [
            f"{CURL} '{worker.page_url}query?op=top&k=5'",
            f"{CURL} {worker.metrics_url} | grep ^ksketch_error_bound",
        ],
    }


def _check_and_count(
    source: LineReader, options: ReadOptions
) -> tuple[Rows | ExpressionRows, ExactCount]:
    """Read the whole file, and return the finished pass and the exact count.

    Raises `FileError` if the file has no rows, or if its deltas would overflow a counter.
    """
    rows = open_rows(source, options)
    print_step(1, printable(f"Read {source.name} as {rows.description}"))
    with progress("   Checking", rows):
        exact = ExactCount(rows, options.key_type, partial(_reread, source, options))
    print_notes(rows.notes)
    if rows.filtered and not rows.count:
        raise FileError(
            f"{source.name}: {_filter_flags(options)} passed none of "
            f"{format_row_count(rows.filtered)}; check its names and its text, in which letter "
            "case matters"
        )
    if not rows.count:
        raise FileError(f"{source.name} has no rows under its header; check what wrote it")
    if exact.volume * 10**rows.scale > INT64_MAX:
        raise FileError(
            f"{source.name}: at scale {rows.scale} the deltas' absolute values add up to more than "
            "a 64-bit counter holds; round them, or count in larger units"
        )
    click.echo(f"   {format_row_count(rows.count)}, counted with --scale {rows.scale}")
    if rows.filtered:
        click.echo(f"   and {format_row_count(rows.filtered)} left out by {_filter_flags(options)}")
    return rows, exact


def _filter_flags(options: ReadOptions) -> str:
    """Name the given flags that can leave a row with no update."""
    expressions = {"--filter": options.filter, "--each": options.each}
    return " or ".join(flag for flag, texts in expressions.items() if texts)


def _describe_updates(rows: int, updates: int) -> str:
    """Say how many rows there are, and how many updates if those are more."""
    if updates == rows:
        return format_row_count(rows)
    return f"{updates:,} updates from {format_row_count(rows)}"


def _reread(source: LineReader, options: ReadOptions) -> Iterator[Row]:
    """Read the file once more, for an exact count."""
    rows = open_rows(source, options)
    with progress("   Counting", rows):
        yield from rows


def _print_windows(times: TimeRange, windows: DemoWindows) -> None:
    click.echo(
        f"   from {format_time(times.since)} to {format_time(times.until - 1)}, "
        f"counted with --window {format_duration_ms(windows.length_ms)} --keep {windows.keep}"
    )


def _build_config(
    options: ReadOptions,
    rows: Rows | ExpressionRows,
    exact: ExactCount,
    windows: DemoWindows | None,
) -> str:
    """Return the TOML settings of a sketch that suits the file."""
    lines = [
        "[sketch.default]",
        f'topics = ["{_TOPIC}"]',
        f'key_type = "{options.key_type}"',
        f"scale = {rows.scale}",
    ]
    if exact.domain is not None and options.key_type == "int":
        low, high = exact.domain
        lines.append(f'range = "{low}:{high}"')
    if rows.key_parts > 1:
        parts = ", ".join(f"key[{index}]" for index in range(rows.key_parts))
        lines += ['format = "json"', f'key = "({parts})"']
    if windows is not None:
        lines.append(f'window = "{format_duration_ms(windows.length_ms)}"')
        lines.append(f"keep = {windows.keep}")
    return "\n".join(lines)


def send_in_chunks(rows: Iterable[Row], sender: Sender, client: Client) -> Document:
    """Send the rows, and wait after each `_MAX_UNREAD_BYTES` until the worker has counted them.

    Returns the sketch's `info` result once every row has been counted.
    """
    remaining_rows = iter(rows)

    def next_chunk() -> Iterator[Row]:
        chunk_bytes = 0
        for row in remaining_rows:
            yield row
            chunk_bytes += _RECORD_OVERHEAD_BYTES + sender.record_bytes(row)
            if chunk_bytes > _MAX_UNREAD_BYTES:
                return

    while True:
        written_before = sender.written
        sender.send(next_chunk())
        info: Document = client.info(fresh=True)["results"][0]
        if sender.written == written_before:
            return info


def _show_estimates(
    client: Client, exact: ExactCount, options: ReadOptions, scale: int
) -> list[bool]:
    """Print the top keys and any key ranges beside their exact totals.

    Returns, for each interval that could be checked, whether it contains the exact total.
    """
    largest = client.top(_TOP_K, "largest")["results"]
    largest_keys = {_raw_key(result) for result in largest if "truncated" not in result}
    smallest = client.top(_TOP_K, "smallest")["results"]
    smallest = [result for result in smallest if _raw_key(result) not in largest_keys]
    key_ranges = exact.split_domain()
    keys = [_raw_key(result) for result in largest + smallest]
    key_totals, range_totals = exact.totals(keys, key_ranges)

    hits: list[bool] = []
    for title, results in {"largest totals": largest, "smallest totals": smallest}.items():
        if results:
            comparisons = [_compare_key(result, key_totals) for result in results]
            hits += _print_and_check(title, comparisons, scale)
    if key_ranges:
        ranges = [
            [key_from_hash(low, options.key_type), key_from_hash(high, options.key_type)]
            for low, high in key_ranges
        ]
        results = client.request("range", ranges=ranges)["results"]
        comparisons = [
            _Comparison(format_key_or_range(ends), total, result)
            for ends, total, result in zip(ranges, range_totals, results, strict=True)
        ]
        hits += _print_and_check("range", comparisons, scale)
    return hits


def _show_span(client: Client, windows: DemoWindows, rows: Iterable[Row], scale: int) -> list[bool]:
    """Print the top keys of the span beside their exact totals. Return which intervals hit."""
    since, until = map(format_time, windows.span)
    results = client.top(_TOP_K, "largest", since=since, until=until)["results"]
    exact = count_span(rows, windows.span, [_raw_key(result) for result in results])
    (info,) = client.info(since=since, until=until)["results"]
    _check_sums(info, exact.updates, exact.total)
    click.echo(f"   From {since} until {until}, with a total of {Decimal(info['total']):,f}:\n")
    comparisons = [_compare_key(result, exact.key_totals) for result in results]
    return _print_and_check("largest in that span", comparisons, scale)


def _check_sums(info: Document, updates: int, total: Number) -> None:
    """Raise unless an `info` result has exactly this number of updates, and this total."""
    if info["updates"] != updates or info["total"] != total:
        raise KsketchError(
            f"the sketch holds {info['updates']} updates that add up to {info['total']}, but the "
            f"file had {updates} that add up to {total}; if the file has changed, run the demo "
            "again"
        )


def _raw_key(result: Document) -> bytes:
    """Return a result's key as the file's rows have it."""
    key = result["key"]
    if isinstance(key, list):
        return join_key_parts([str(part).encode() for part in key])
    return str(key).encode()


def _compare_key(result: Document, key_totals: dict[bytes, Number]) -> _Comparison:
    """Pair a top key's result with its exact total."""
    label = format_key(result["key"])
    if "truncated" in result:
        # The sketch keeps only the start of a long key, which does not identify the key.
        return _Comparison(label + "...", None, result)
    return _Comparison(label, key_totals[_raw_key(result)], result)


def _print_and_check(title: str, comparisons: list[_Comparison], scale: int) -> list[bool]:
    """Print one table. Return, for each known exact total, whether its interval contains it."""
    rows = []
    hits = []
    for label, exact_total, result in comparisons:
        exact_cell: Decimal | str = "?"
        if exact_total is not None:
            hits.append(result["low"] <= exact_total <= result["high"])
            # Show `scale` decimal places, as the estimate does.
            exact_cell = Decimal(int(exact_total * 10**scale)).scaleb(-scale)
        rows.append([label, exact_cell, result["estimate"], result["low"], result["high"]])
    print_comparison(title, rows)
    return hits
