"""`ksketch query --watch`, which repeats a query and shows each reply.

In a terminal, each reply is drawn over the previous one. Elsewhere, and with -J, the replies are
printed one after another.
"""

import io
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout, suppress

import click
from rich.console import Console
from rich.live import Live
from rich.text import Text

from ..errors import ClusterError, QueryError
from ..query.protocol import Document
from ..settings.values import format_time
from .render import print_notes

_ReplyOrError = Document | ClusterError | QueryError


def watch(
    run_query: Callable[[], Document],
    show_reply: Callable[[Document], None],
    interval_seconds: float,
    *,
    as_json: bool,
) -> None:
    """Run the query at this interval and show each reply, until Ctrl-C."""
    outcomes = _repeat_query(run_query, interval_seconds)
    console = Console()
    with suppress(KeyboardInterrupt):
        if as_json or not sys.stdout.isatty() or console.is_dumb_terminal:
            _print_each(outcomes, show_reply, as_json=as_json)
        else:
            _redraw_each(console, outcomes, show_reply)


def _repeat_query(
    run_query: Callable[[], Document], interval_seconds: float
) -> Iterator[_ReplyOrError]:
    """Yield the reply or the error of each query, forever. Only the first query's error raises."""
    started = time.monotonic()
    yield run_query()
    while True:
        time.sleep(max(0.0, started + interval_seconds - time.monotonic()))
        started = time.monotonic()
        try:
            yield run_query()
        except (ClusterError, QueryError) as error:
            yield error


def _print_each(
    outcomes: Iterator[_ReplyOrError], show_reply: Callable[[Document], None], *, as_json: bool
) -> None:
    """Print each reply below the previous one, and each error as a note."""
    for outcome in outcomes:
        if not isinstance(outcome, dict):
            print_notes([_format_failure(outcome)])
        elif as_json:
            show_reply(outcome)
        else:
            _show_with_time(show_reply, outcome)
            click.echo()


def _redraw_each(
    console: Console, outcomes: Iterator[_ReplyOrError], show_reply: Callable[[Document], None]
) -> None:
    """Draw each reply over the previous one. An error is shown above the last good reply."""
    last_reply_text = ""
    with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
        for outcome in outcomes:
            with redirect_stdout(io.StringIO()) as frame, redirect_stderr(frame):
                if isinstance(outcome, dict):
                    _show_with_time(show_reply, outcome)
                    last_reply_text = frame.getvalue()
                else:
                    print_notes([_format_failure(outcome), ""])
                    frame.write(last_reply_text)
            live.update(fit_to_terminal(frame.getvalue().rstrip(), console), refresh=True)


def fit_to_terminal(frame: str, console: Console) -> Text:
    """Wrap a frame to the terminal's width, and replace the rows that do not fit with "...".

    The frame's last paragraph has the time range and the warnings, so it stays visible. It may
    take up to two thirds of the height.
    """
    lines = list(Text(frame).wrap(console, console.width))
    max_lines = console.height - 1
    if len(lines) > max_lines:
        _, _, footer = frame.rpartition("\n\n")
        footer_height = len(Text(footer).wrap(console, console.width)) + 1  # with the blank line
        bottom_height = min(footer_height, 2 * max_lines // 3)
        top_height = max_lines - bottom_height - 1
        lines[top_height : len(lines) - bottom_height] = [Text("...")]
    return Text("\n").join(lines)


def _show_with_time(show_reply: Callable[[Document], None], reply: Document) -> None:
    """Show a reply under a line that gives the current time."""
    click.echo(f"At {_format_now()}\n")
    show_reply(reply)


def _format_failure(error: Exception) -> str:
    return f"The query failed at {_format_now()}: {error}"


def _format_now() -> str:
    """Format the current time, to the second."""
    return format_time(int(time.time()) * 1000)
