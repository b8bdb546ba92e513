"""The headings, tables and suggestions that both walkthroughs print."""

import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import click

from ...query.protocol import Document
from ...wording import printable
from ..render import print_table

CURL = "curl -s --noproxy 127.0.0.1"  # or curl would use any proxy that the environment names
_INDENT = 3  # aligns a table with the title of its step
_NUMBER_WIDTH = 9
# The fields of an `info` result that the accuracy table shows, and the title of each one's row.
_ACCURACY_TITLES = {
    "distinct_keys": "keys, by the sketch",
    "width": "columns",
    "used_bytes": "bytes of the counters",
    "audit_keys": "keys in the audit sample",
    "audit_mean_absolute_error": "their mean error, measured",
    "audit_coverage": "their share inside the intervals",
    "interval_width": "width of a calibrated interval",
    "error_bound": "textbook bound on the error",
}


def print_step(number: int, title: str) -> None:
    click.secho(f"{number}. {title}", bold=True)


def print_comparison(title: str, rows: Iterable[Iterable[object]]) -> None:
    """Print a table whose rows are a label, an exact total, an estimate, and its low and high."""
    columns = [name.rjust(_NUMBER_WIDTH) for name in ("exact", "estimate", "low", "high")]
    print_table([title.ljust(25), *columns], rows, indent=_INDENT)
    print()


def print_accuracy(infos: Mapping[str, Document], exact_key_counts: Sequence[int] | None) -> None:
    """Print a column for each sketch's `info` result, under its exact number of keys if known."""
    rows: list[list[object]] = []
    if exact_key_counts is not None:
        rows.append(["keys, exactly", *exact_key_counts])
    for field, title in _ACCURACY_TITLES.items():
        rows.append([title, *(info[field] for info in infos.values())])
    columns = [sketch.rjust(_NUMBER_WIDTH) for sketch in infos]
    print_table(["sketch".ljust(36), *columns], rows, indent=_INDENT)
    print()


def print_suggestions(commands: Mapping[str, Iterable[str]], page_url: str) -> None:
    """Print shell commands to try, under what they do, and then the live page's address.

    The address comes last, so that it is on the screen however short the terminal is.
    """
    click.echo("\nThe broker and the worker stay up until Ctrl-C. In another terminal, try:\n")
    for purpose, lines in commands.items():
        click.secho(f"  # {purpose}", dim=True)
        for line in lines:
            click.echo(f"  {printable(line)}")
    link = click.style(page_url, bold=True, underline=True, fg="cyan")
    click.echo(f"\n{click.style('Open the live page:', bold=True)}  {link}\n")


def ksketch_command() -> str:
    """Return the path by which the user ran ksketch, quoted for a shell, or else `ksketch`."""
    program = sys.argv[0]
    return shlex.quote(program) if Path(program).name == "ksketch" else "ksketch"
