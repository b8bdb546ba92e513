"""`ksketch query --watch`."""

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

_Outcome = Document | ClusterError | QueryError


def watch(
    ask: Callable[[], Document], show: Callable[[Document], None], seconds: float, *, plain: bool
) -> None:
    """Until Ctrl-C. If `plain`, or away from a terminal, each answer follows the last."""
    outcomes, console = _outcomes(ask, seconds), Console()
    with suppress(KeyboardInterrupt):
        if plain or not sys.stdout.isatty() or console.is_dumb_terminal:
            for outcome in outcomes:
                if not isinstance(outcome, dict):
                    print_notes([f"No answer at {_now()}: {outcome}"])
                elif plain:
                    show(outcome)
                else:
                    _show_dated(show, outcome)
                    click.echo()
        else:
            _redraw(console, outcomes, show)


def _outcomes(ask: Callable[[], Document], seconds: float) -> Iterator[_Outcome]:
    """The first failure to answer ends it only if there has never been an answer."""
    started = time.monotonic()
    yield ask()
    while True:
        time.sleep(max(0.0, started + seconds - time.monotonic()))
        started = time.monotonic()
        try:
            yield ask()
        except (ClusterError, QueryError) as error:
            yield error


def _redraw(
    console: Console, outcomes: Iterator[_Outcome], show: Callable[[Document], None]
) -> None:
    latest = ""
    with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
        for outcome in outcomes:
            with redirect_stdout(io.StringIO()) as frame, redirect_stderr(frame):
                if isinstance(outcome, dict):
                    _show_dated(show, outcome)
                    latest = frame.getvalue()
                else:
                    print_notes([f"No answer at {_now()}: {outcome}", ""])
                    frame.write(latest)
            live.update(_fitted(frame.getvalue().rstrip(), console), refresh=True)


def _fitted(frame: str, console: Console) -> Text:
    """Rows give way, so that the span and the warnings below them stay in sight."""
    lines, room = list(Text(frame).wrap(console, console.width)), console.height - 1
    if len(lines) > room:
        notes = len(Text(frame.rpartition("\n\n")[2]).wrap(console, console.width)) + 1
        below = min(notes, 2 * room // 3)
        lines[room - below - 1 : len(lines) - below] = [Text("...")]
    return Text("\n").join(lines)


def _show_dated(show: Callable[[Document], None], reply: Document) -> None:
    click.echo(f"At {_now()}\n")
    show(reply)


def _now() -> str:
    return format_time(int(time.time()) * 1000)
