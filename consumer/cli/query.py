"""`ksketch query`.

From the words of a question on the command line to a request's op and arguments.
"""

import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource
from click.shell_completion import CompletionItem

from sketch_core import InputError
from sketch_core.worker_api import ESTIMATORS, excerpt, parse_cidr, parse_ipv4

from ..errors import QueryError
from ..query.protocol import MOVERS_ORDERS, OPS, Document, Movers, Request, error_body
from ..query.reply import reply_from_snapshot
from ..query.time_range import requested_time_range
from ..settings.load import load_connection
from ..settings.values import parse_duration_seconds
from ..store import exports
from ..text import unknown_choice
from ..timing import now_ms
from .completion import starting_with
from .options import connect, deployment_options, given, json_option, timeout_option
from .query_watch import watch
from .render import print_json, print_reply


def read_question(words: list[str], *, hex_keys: bool) -> tuple[str, Document]:
    if not words:
        raise click.UsageError(f"ask a question: {', '.join(OPS)}")
    op, rest = words[0].replace("-", "_"), words[1:]
    if op not in OPS:
        raise click.UsageError(unknown_choice("question", words[0], OPS))
    if op == "point":
        if not rest:
            raise click.UsageError("point needs at least one KEY")
        return op, {"keys": [_key(word, hex_keys=hex_keys) for word in rest]}
    if op in _READERS:
        return op, _READERS[op](rest)
    if rest:
        raise click.UsageError(f"{op} takes no arguments, and got {excerpt(rest[0])}")
    return op, {}


def complete_question(
    context: click.Context, _: click.Parameter, typed: str
) -> list[CompletionItem]:
    """Only the first word: the rest are the user's keys and numbers."""
    return [] if context.params.get("question") else starting_with(typed, OPS)


def _key(word: str, *, hex_keys: bool) -> bytes:
    try:
        return bytes.fromhex(word) if hex_keys else os.fsencode(word)
    except ValueError:
        raise click.UsageError(f"with --hex, {excerpt(word)} must be pairs of hex digits") from None


def _range(words: list[str]) -> Document:
    ends: list[int] | list[str] = words
    try:
        if words and all("/" in word for word in words):
            for word in words:
                parse_cidr(word)
            return {"ranges": words}
        if len(words) == 2 and all(re.fullmatch(r"[+-]?[0-9]{1,40}", word) for word in words):
            low, high = ends = [int(word) for word in words]
        elif len(words) == 2 and all(word.count(".") == 3 for word in words):
            low, high = map(parse_ipv4, words)
        else:
            raise click.UsageError(
                "range needs two integers, LOW and HIGH; or two addresses, or CIDR blocks"
            )
    except InputError as error:
        raise click.UsageError(str(error)) from None
    if low > high:
        raise click.UsageError(f"the range {ends[0]}..{ends[1]} runs backwards; give LOW first")
    return {"ranges": [ends]}


def _top(words: list[str], op: str = "top") -> Document:
    if not re.fullmatch(r"([1-9][0-9]{0,8})?", " ".join(words)):
        raise click.UsageError(
            f"{op} takes one number above 0, like {op} 20; --order picks the end"
        )
    return {"k": int(words[0])} if words else {}


def _quantile(words: list[str]) -> Document:
    for word in words or [""]:
        if not (re.fullmatch(r"[0-9]*\.?[0-9]+(e-?[0-9]+)?", word) and float(word) <= 1):
            found = f", not {excerpt(word)}" if words else ""
            raise click.UsageError(f"quantile needs numbers from 0 to 1, like 0.5 0.99{found}")
    return {"q": list(map(float, words))}


def _inner_product(words: list[str]) -> Document:
    if len(words) != 1:
        raise click.UsageError("inner_product needs the name of one other sketch")
    return {"with": words[0]}


_READERS: dict[str, Callable[[list[str]], Document]] = {
    "range": _range,
    "top": _top,
    "movers": partial(_top, op="movers"),
    "quantile": _quantile,
    "inner_product": _inner_product,
}


_NEGATIVE = re.compile(r"-[0-9.]+")
# No argument can hold a NUL, so this marks a negative number as being no option.
_SHIELD = "\0"

_FOR_ALL = ("sketch", "estimator", "confidence", "fresh", "at_least", "last", "since", "until")
_ONLY_FOR = {"order": ("top", "movers"), "error": ("info",)}
_WATCH_INTERVAL = "2s"

_EXAMPLES = """\b
Examples:
  ksketch query -b localhost:9092 -t stock-moves point sku-7 sku-8 --fresh
  ksketch query --config ksketch.toml --sketch by-price range -500 1999
  ksketch query -b localhost:9092 -t stock-moves top 20 --order smallest
  ksketch query -b localhost:9092 -t traffic range 10.20.0.0/16
  ksketch query -b localhost:9092 -t traffic top --last 5m --watch
  ksketch query -b localhost:9092 -t traffic movers --last 10m
  ksketch query -b localhost:9092 -t latencies quantile 0.5 0.99
  ksketch query -b localhost:9092 -t stock-moves info --error 50 -J
  ksketch query --snapshot stock.ksketch point sku-7
"""


class _Query(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        valued = {
            name
            for option in self.params
            if isinstance(option, click.Option) and not option.is_flag
            for name in option.opts
        }
        shielded = [
            _SHIELD + word if _NEGATIVE.fullmatch(word) and before not in valued else word
            for before, word in zip(["", *args], args, strict=False)
        ]
        return super().parse_args(ctx, shielded)


def _positions(_: click.Context, __: click.Parameter, words: tuple[str, ...]) -> Document:
    positions: Document = {}
    for word in words:
        if not (match := re.fullmatch(r"([^:]+):([0-9]{1,9}):([0-9]{1,18})", word)):
            raise click.BadParameter(f"write it like orders:0:1200, not {excerpt(word)}")
        positions.setdefault(match[1], {})[str(int(match[2]))] = int(match[3])
    return positions


@click.command(cls=_Query, epilog=_EXAMPLES)
@deployment_options
@click.option(
    "--snapshot",
    type=click.Path(path_type=Path),
    metavar="DIR_OR_FILE",
    help="Ask a snapshot file or a checkpoint folder, with no broker.",
)
@click.option("--sketch", metavar="NAME", help="Which sketch, where there are several.")
@click.option(
    "--estimator",
    type=click.Choice(ESTIMATORS),
    help="How totals are read from the counters.  [default: auto]",
)
@click.option(
    "--confidence",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="SHARE",
    help="How often an interval holds, like 0.95.  [default: the sketch's]",
)
@click.option(
    "--order",
    type=click.Choice(MOVERS_ORDERS),
    help="Which end to give.  [default: largest, or for movers absolute]",
)
@click.option("--last", metavar="LENGTH", help="Only this long, back from now, like 5m.")
@click.option(
    "--since", metavar="TIME", help="Only from this time: ISO 8601, or epoch milliseconds."
)
@click.option("--until", metavar="TIME", help="Only before this time.  [default: now]")
@click.option("--error", metavar="AMOUNT", help="Have info suggest an epsilon for this error.")
@click.option("--fresh", is_flag=True, help="Cover every record that is in the topics now.")
@click.option(
    "--at-least",
    multiple=True,
    metavar="TOPIC:PARTITION:OFFSET",
    callback=_positions,
    help="Cover this partition's records below this offset.",
)
@timeout_option
@click.option("--watch", is_flag=True, help="Ask again and again, and redraw the answer in place.")
@click.option("--interval", metavar="DURATION", help=f"For --watch.  [default: {_WATCH_INTERVAL}]")
@click.option("--hex", "hex_keys", is_flag=True, help="Keys are bytes, written in hex.")
@json_option
@click.argument("question", nargs=-1, metavar="QUESTION", shell_complete=complete_question)
def query(
    config: Path | None, snapshot: Path | None, question: tuple[str, ...], **flags: Any
) -> None:
    """Ask a running deployment, or a snapshot, a question.

    \b
    QUESTION is one of:
      point KEY...          each key's total (put -- before keys that begin with -)
      range LOW HIGH        the total of these integers or addresses, ends included
      range CIDR...         the total of each block of addresses
      top [K]               the K keys (10) with the largest totals
      movers [K]            the K keys (10) that changed most from the span before
      quantile Q...         the key at which each share (0 to 1) of the total is reached
      inner_product SKETCH  the sum over the keys of this sketch's total times that one's
      info                  exact totals, the sketch's size, and its accuracy
      checkpoint            make what has been counted durable
    """
    words = [word.removeprefix(_SHIELD) for word in question]
    op, arguments = read_question(words, hex_keys=flags["hex_keys"])
    for name, owners in _ONLY_FOR.items():
        if flags[name] is not None and op not in owners:
            raise click.UsageError(f"--{name} is for {' and '.join(owners)}, not {op}")
    if flags["interval"] is not None and not flags["watch"]:
        raise click.UsageError("--interval says how often --watch asks; add --watch")
    interval = parse_duration_seconds("--interval", flags["interval"] or _WATCH_INTERVAL)
    arguments |= given({name: flags[name] for name in (*_FOR_ALL, *_ONLY_FOR)})
    _check_span(op, flags)
    with ExitStack() as stack:
        ask: Callable[[], Document]
        if snapshot is None:
            client = connect(load_connection(config, given(flags)), flags["timeout"])
            ask = partial(stack.enter_context(client).request, op, **arguments)
        else:
            ask = partial(_ask_snapshot, snapshot, op, arguments)
        fresh = flags["fresh"] or snapshot is not None
        show: Callable[[Document], None] = partial(print_reply, op, fresh=fresh)
        if flags["as_json"]:
            ask, show = partial(_with_error_printed, ask), print_json
        if flags["watch"]:
            watch(ask, show, interval, plain=flags["as_json"])
        else:
            show(ask())


def _check_span(op: str, flags: dict[str, Any]) -> None:
    kind = Movers if op == "movers" else Request
    request = kind(op=op, last=flags["last"], since=flags["since"], until=flags["until"])
    try:
        requested_time_range(request, now_ms())
    except QueryError as error:
        raise click.UsageError(error.message) from None


def _with_error_printed(ask: Callable[[], Document]) -> Document:
    try:
        return ask()
    except QueryError as error:
        print_json(error_body(error))
        raise


def _ask_snapshot(path: Path, op: str, arguments: Document) -> Document:
    context = click.get_current_context()
    for name in ("bootstrap_server", "topics", "name", "config", "command_config", "kafka"):
        if context.get_parameter_source(name) == ParameterSource.COMMANDLINE:
            raise click.UsageError(
                "--snapshot asks a file; leave out -b, -t, -F, -X, --name, --config"
            )
    if op == "checkpoint" or arguments.get("fresh"):
        raise click.UsageError("checkpoint and --fresh need a running deployment, not --snapshot")
    return reply_from_snapshot({"op": op, **arguments}, exports.read_snapshots(path))
