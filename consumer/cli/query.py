"""`ksketch query`."""

import re
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from sketch_core.estimators import ESTIMATORS
from sketch_core.integers import excerpt
from sketch_core.ranking import ORDERS

from ..control.offline import answer_offline
from ..control.wire import Document, error_body
from ..errors import QueryError
from ..render import print_json, print_reply
from ..settings.sources import load_connection
from ..state import files
from .options import connect, deployment_options, given, timeout_option
from .questions import read_question

_NEGATIVE = re.compile(r"-[0-9.]+")
# No argument can hold a NUL, so this marks a negative number as being no option.
_SHIELD = "\0"

_FOR_ALL = ("sketch", "estimator", "confidence", "fresh", "at_least")
_ONLY_FOR = {"order": "top", "error": "info"}

_EXAMPLES = """\b
Examples:
  ksketch query -b localhost:9092 -t stock-moves point sku-7 sku-8 --fresh
  ksketch query --config ksketch.toml --sketch by-price range -500 1999
  ksketch query -b localhost:9092 -t stock-moves top 20 --order smallest
  ksketch query -b localhost:9092 -t traffic range 10.20.0.0/16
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
@click.option("--estimator", type=click.Choice(ESTIMATORS), help="[default: auto]")
@click.option(
    "--confidence",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="SHARE",
    help="How often an interval holds, like 0.95.  [default: the sketch's]",
)
@click.option("--order", type=click.Choice(ORDERS), help="Which end top gives.  [default: largest]")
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
@click.option("--hex", "hex_keys", is_flag=True, help="Keys are bytes, written in hex.")
@click.option("-J", "--json", "as_json", is_flag=True, help="Print the reply as JSON.")
@click.argument("question", nargs=-1, metavar="QUESTION")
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
      quantile Q...         the key at which each share (0 to 1) of the total is reached
      inner_product SKETCH  the sum over the keys of this sketch's total times that one's
      info                  exact totals, the sketch's size, and its accuracy
      checkpoint            make what has been counted durable
    """
    words = [word.removeprefix(_SHIELD) for word in question]
    op, arguments = read_question(words, hex_keys=flags["hex_keys"])
    for name, owner in _ONLY_FOR.items():
        if flags[name] is not None and op != owner:
            raise click.UsageError(f"--{name} is for {owner}, not {op}")
    arguments |= given({name: flags[name] for name in (*_FOR_ALL, *_ONLY_FOR)})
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
    for name in ("bootstrap_server", "topics", "name", "config", "command_config", "kafka"):
        if context.get_parameter_source(name) == ParameterSource.COMMANDLINE:
            raise click.UsageError(
                "--snapshot asks a file; leave out -b, -t, -F, -X, --name, --config"
            )
    if op == "checkpoint" or arguments.get("fresh"):
        raise click.UsageError("checkpoint and --fresh need a running deployment, not --snapshot")
    return answer_offline({"op": op, **arguments}, files.read(path))
