"""`ksketch query`."""

import os
import re
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from sketch_core.estimators import ESTIMATORS
from sketch_core.integers import excerpt

from ..control.offline import answer_offline
from ..control.requests import OPS
from ..control.wire import Document, error_body
from ..errors import QueryError
from ..render import print_json, print_reply
from ..settings.sources import load_connection
from ..state import files
from ..text import unknown
from .options import connect, deployment_options, given, timeout_option

_NEGATIVE = re.compile(r"-[0-9]+")
# No argument can hold a NUL, so this marks a negative number as being no option.
_SHIELD = "\0"

_EXAMPLES = """\b
Examples:
  ksketch query -b localhost:9092 -t stock-moves point sku-7 sku-8 --fresh
  ksketch query --config ksketch.toml --sketch by-price range -500 1999
  ksketch query -b localhost:9092 -t stock-moves info -J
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
@click.option("--estimator", type=click.Choice(ESTIMATORS), help="[default: auto]")
@click.option("--fresh", is_flag=True, help="Cover every record that is in the topics now.")
@click.option(
    "--at-least",
    multiple=True,
    metavar="TOPIC:PARTITION:OFFSET",
    callback=_positions,
    help="Cover this partition's records below this offset.",
)
@timeout_option
@click.option("--hex", "hex_keys", is_flag=True, help="Keys are bytes, written in hex.")
@click.option("-J", "--json", "as_json", is_flag=True, help="Print the reply as JSON.")
@click.argument("question", nargs=-1, metavar="QUESTION")
def query(
    config: Path | None, snapshot: Path | None, question: tuple[str, ...], **flags: Any
) -> None:
    """Ask a running deployment, or a snapshot, a question.

    \b
    QUESTION is one of:
      point KEY...      each key's total (put -- before keys that begin with -)
      range LOW HIGH    the total of these integer keys, ends included
      info              exact totals, and the sketch's size
      checkpoint        make what has been counted durable
    """
    words = [word.removeprefix(_SHIELD) for word in question]
    if not words:
        raise click.UsageError(f"ask a question: {', '.join(OPS)}")
    op, arguments = words[0], _arguments(words[0], words[1:], hex_keys=flags["hex_keys"])
    arguments |= given({name: flags[name] for name in ("sketch", "estimator", "fresh", "at_least")})
    try:
        if snapshot is None:
            with connect(load_connection(config, given(flags)), flags["timeout"]) as client:
                reply = client.request(op, **arguments)
        else:
            reply = _ask_snapshot(snapshot, op, arguments)
    except QueryError as error:
        if flags["as_json"]:
            print_json(error_body(error))
        raise
    if flags["as_json"]:
        print_json(reply)
    else:
        print_reply(op, reply, fresh=flags["fresh"] or snapshot is not None)


def _ask_snapshot(path: Path, op: str, arguments: Document) -> Document:
    context = click.get_current_context()
    for name in ("bootstrap_server", "topics", "name", "config", "kafka"):
        if context.get_parameter_source(name) == ParameterSource.COMMANDLINE:
            raise click.UsageError("--snapshot asks a file; leave out -b, -t, -X, --name, --config")
    if op == "checkpoint" or arguments.get("fresh"):
        raise click.UsageError("checkpoint and --fresh need a running deployment, not --snapshot")
    return answer_offline({"op": op, **arguments}, files.read(path))


def _arguments(op: str, words: list[str], *, hex_keys: bool) -> dict[str, object]:
    if op not in OPS:
        raise click.UsageError(unknown("question", op, OPS))
    if op == "point":
        if not words:
            raise click.UsageError("point needs at least one KEY")
        return {"keys": [_key(word, hex_keys=hex_keys) for word in words]}
    if op == "range":
        if len(words) != 2 or not all(re.fullmatch(r"[+-]?[0-9]{1,40}", word) for word in words):
            raise click.UsageError("range needs two integers, LOW and HIGH")
        low, high = map(int, words)
        if low > high:
            raise click.UsageError(f"the range {low}..{high} runs backwards; give LOW first")
        return {"ranges": [[low, high]]}
    if words:
        raise click.UsageError(f"{op} takes no arguments, and got {excerpt(words[0])}")
    return {}


def _key(word: str, *, hex_keys: bool) -> bytes:
    try:
        return bytes.fromhex(word) if hex_keys else os.fsencode(word)
    except ValueError:
        raise click.UsageError(f"with --hex, {excerpt(word)} must be pairs of hex digits") from None
