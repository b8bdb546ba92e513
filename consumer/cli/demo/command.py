"""`ksketch demo`."""

import io
import sys
from typing import Any

import click

from sketch_core.worker_api import MAX_SCALE

from ...errors import SettingsError
from ...settings.model import KEY_TYPES
from ..completion import files
from ..datafile.read_options import ReadOptions
from ..options import file_options, given
from ..signals import on_stop_signal
from .file_walkthrough import tour_of_file
from .flights_walkthrough import tour

_EXAMPLES = """\b
Examples:
  ksketch demo
  ksketch demo --stay
  ksketch demo sales.csv --key-field product --delta-field amount
"""


@click.command(epilog=_EXAMPLES, short_help="See the whole job on an embedded broker.")
@click.option("--stay", is_flag=True, help="Keep the broker and the worker up until Ctrl-C.")
@file_options
@click.option(
    "--key-type", type=click.Choice(KEY_TYPES), help="int and ipv4 add ranges.  [default: text]"
)
@click.option(
    "--scale",
    type=click.IntRange(0, MAX_SCALE),
    metavar="PLACES",
    help="Decimal places of the deltas.  [default: as many as the file has]",
)
@click.argument("file", required=False, shell_complete=files)
def demo(file: str | None, stay: bool, **flags: Any) -> None:
    """Run the whole job on an embedded broker, with your FILE or with flights from New York.

    FILE is CSV or JSON Lines. It may be gzipped, or - for a pipe.
    """
    flags = given(flags)
    on_stop_signal(sys.exit)  # unwinds the tour, which stops its worker and removes its files
    if file is not None:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a key need not be in the terminal's alphabet
            sys.stdout.reconfigure(errors="backslashreplace")
        tour_of_file(file, ReadOptions(**flags), stay=stay)
    elif flags:
        raise SettingsError(f"--{next(iter(flags)).replace('_', '-')} is about a FILE; give one")
    else:
        tour(stay=stay)
