"""The options of `ksketch demo`, and the choice between its two walkthroughs."""

import io
import sys
from typing import Any

import click

from sketch_core.worker_api import MAX_SCALE

from ...errors import SettingsError
from ...settings.model import KEY_TYPES
from ...settings.values import parse_duration_ms
from ..completion import complete_file
from ..datafile.read_options import ReadOptions
from ..options import file_options, given
from ..repeated_flags import FieldFlagsCommand, warn_about_repeated_flags
from ..signals import exiting_on_stop_signal
from .file_walkthrough import run_file_walkthrough
from .flights_walkthrough import run_flights_walkthrough

_EXAMPLES = """\b
Examples:
  ksketch demo
  ksketch demo --stay
  ksketch demo sales.csv --key-field product --delta-field amount
  ksketch demo sales.csv --key-field product --count --time-field sold_at --time-zone UTC
  ksketch demo trades.csv --key symbol --delta "quantity if side == 'BUY' else -quantity"
"""


@click.command(
    cls=FieldFlagsCommand,
    epilog=_EXAMPLES,
    short_help="Try ksketch on sample data, with an embedded broker.",
)
@click.option(
    "--stay",
    is_flag=True,
    help="Keep running until Ctrl-C, and serve a live page and queries. Without FILE, replay the "
    "flights as live traffic.",
)
@file_options
@click.option(
    "--key",
    multiple=True,
    metavar="EXPR",
    help='An expression for the key, in place of --key-field. Write a composite key as "(a, b)". '
    "Repeat --key and --delta in pairs for several updates from one row.",
)
@click.option(
    "--delta",
    multiple=True,
    metavar="EXPR",
    help='An expression for the delta, like "quantity * price", in place of --delta-field.',
)
@click.option(
    "--filter",
    multiple=True,
    metavar="EXPR",
    help='Count only where this expression is true, like "status >= 500".',
)
@click.option(
    "--each",
    multiple=True,
    metavar="EXPR",
    help="Evaluate the other expressions for each element of this array, which is named item. "
    "Repeat it for arrays in arrays.",
)
@click.option(
    "--key-type",
    type=click.Choice(KEY_TYPES),
    help="The type of the keys. With int or ipv4, the demo runs range queries too.  "
    "[default: text]",
)
@click.option(
    "--scale",
    type=click.IntRange(0, MAX_SCALE),
    metavar="PLACES",
    help="How many decimal places the deltas have.  [default: as many as the file has]",
)
@click.option(
    "--round",
    is_flag=True,
    default=None,
    help="Round each delta to --scale decimal places, half to even.",
)
@click.option(
    "--window",
    metavar="LENGTH",
    help="With --time-field, the length of a time bucket, like 1m.  "
    "[default: one that gives the file up to 30 buckets]",
)
@click.argument("file", required=False, shell_complete=complete_file)
def demo(file: str | None, stay: bool, **flags: Any) -> None:
    """Count data on an embedded broker, and compare the estimates with exact totals.

    Without FILE, the demo counts the delays of flights from New York, and --stay is the only
    option that applies. FILE is CSV or JSON Lines, and may be gzipped. Give - to read standard
    input.
    """
    # Exiting unwinds the walkthrough, which stops its worker and removes its files.
    with exiting_on_stop_signal():
        _run_walkthrough(file, stay, given(flags))


def _run_walkthrough(file: str | None, stay: bool, flags: dict[str, Any]) -> None:
    if file is not None:
        warn_about_repeated_flags()
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A key may have characters that the terminal's encoding cannot represent.
            sys.stdout.reconfigure(errors="backslashreplace")
        window_ms = None
        if "window" in flags:
            if "time_field" not in flags:
                raise SettingsError("--window needs each row's time; add --time-field")
            window_ms = parse_duration_ms("--window", flags.pop("window"))
        run_file_walkthrough(file, ReadOptions(**flags, has_round_flag=True), window_ms, stay=stay)
    elif flags:
        first_flag = next(iter(flags)).replace("_", "-")
        raise SettingsError(f"--{first_flag} applies only to a FILE; give one, or omit the flag")
    else:
        run_flights_walkthrough(stay=stay)
