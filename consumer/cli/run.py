"""`ksketch run`.

The options of `ksketch run`, which `ksketch config check` takes too.
"""

import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ..decoding.record_batch import KERNEL
from ..errors import SettingsError
from ..logs import log
from ..settings.load import (
    LOG_FORMATS,
    LOG_LEVELS,
    build_settings,
    choose_log_format,
    choose_log_level,
    read_toml,
)
from ..settings.model import BAD_RECORD_POLICIES
from ..settings.record_format import FORMATS, KEY_FORMATS
from ..settings.watched import MAX_WATCHED
from ..version import __version__
from ..worker.standalone import StandaloneWorker
from .completion import files, formats, one_of
from .log_output import log_as_json, log_for
from .options import (
    Command,
    checkpoint_dir_option,
    deployment_options,
    given,
    listing,
    setting,
    size_options,
    with_options,
)
from .signals import on_stop_signal


def run_options(command: Command) -> Command:
    return with_options(
        [deployment_options, _record_options, size_options, _sketch_options, _worker_options],
        command,
    )


def _record_options(command: Command) -> Command:
    options = [
        click.option(
            "--format",
            metavar="NAME",
            shell_complete=formats,
            help=f"One of {', '.join(FORMATS)}, or an installed one. With text, the record's key "
            "is the key and its value is a signed decimal.  [default: text]",
        ),
        click.option(
            "--key-field",
            metavar="PATH",
            help="A dotted path into the value, or kafka:key.  [default: key]",
        ),
        click.option(
            "--delta-field", metavar="PATH", help="A dotted path to the amount.  [default: delta]"
        ),
        click.option("--minus-field", metavar="PATH", help="Subtract this field from the delta."),
        click.option(
            "--time-field",
            metavar="PATH",
            help="The time that picks a record's bucket.  [default: the record's timestamp]",
        ),
        click.option("--count", is_flag=True, default=None, help="Count each record as +1."),
        click.option(
            "--where",
            multiple=True,
            metavar="PATH=VALUE",
            help="Count only the records in which this field has this value.",
        ),
        click.option(
            "--key-format",
            **listing(KEY_FORMATS),
            help="How the record's own key is written.  [default: text]",
        ),
        setting(
            "--schema-registry", metavar="URL", help="For avro and protobuf, and debezium in those."
        ),
        click.option(
            "--on-bad-record",
            **listing(BAD_RECORD_POLICIES),
            help="What a record that cannot be read does.  [default: skip]",
        ),
        click.option(
            "--dead-letter-topic",
            metavar="TOPIC",
            help="Where dead-letter writes bad records.  [default: NAME.dead-letters]",
        ),
        click.option(
            "--from",
            metavar="beginning|end|TIME",
            shell_complete=one_of("beginning", "end"),
            help="Where a sketch with no snapshot starts.  [default: beginning]",
        ),
        click.option(
            "--scale", type=int, help="Decimal places of the deltas, kept exactly.  [default: 0]"
        ),
    ]
    return with_options(options, command)


def _sketch_options(command: Command) -> Command:
    options = [
        click.option("--seed", type=int, help="Picks the hash functions.  [default: 0]"),
        click.option(
            "--watch-key",
            "watch_keys",
            multiple=True,
            metavar="KEY",
            help=f"Export this key's total and interval as metrics; up to {MAX_WATCHED} times.",
        ),
        click.option(
            "--watch-range",
            "watch_ranges",
            multiple=True,
            metavar="LOW:HIGH|CIDR",
            help="Export this range's, likewise.",
        ),
    ]
    return with_options(options, command)


def _worker_options(command: Command) -> Command:
    options = [
        click.option(
            "--checkpoint-interval",
            metavar="DURATION",
            help="How often changed shards are saved.  [default: 10s]",
        ),
        checkpoint_dir_option,
        click.option(
            "--restore-from",
            metavar="DIR_OR_FILE",
            shell_complete=files,
            help="First copy in an export or a checkpoint folder.",
        ),
        click.option(
            "--accept-gaps",
            is_flag=True,
            default=None,
            help="Go on where records are gone, and say so in every answer.",
        ),
        click.option(
            "--reset-windows",
            is_flag=True,
            default=None,
            help="Discard stored time buckets that do not fit the settings. All-time totals stay.",
        ),
        setting(
            "--max-memory", metavar="SIZE", help="Refuse to start if the shards could need more."
        ),
        setting(
            "--listen",
            metavar="HOST:PORT",
            help="Serves /metrics, /livez and /readyz.  [default: 127.0.0.1:9753]",
        ),
        setting(
            "--log-format",
            **listing(LOG_FORMATS),
            help="With json, each line on standard error is one object.  [default: text]",
        ),
        setting(
            "--log-level", **listing(LOG_LEVELS), help="Log nothing less severe.  [default: info]"
        ),
    ]
    return with_options(options, command)


_EXAMPLES = """\b
Examples:
  ksketch run -b localhost:9092 -t stock-moves
  ksketch run -b localhost:9092 -t payments --format json \\
      --key-field account.id --delta-field amount --scale 2
  ksketch run -b localhost:9092 -t shop.public.stock --format debezium \\
      --key-field sku --delta-field quantity
  ksketch run -b localhost:9092 -t traffic --window 1m --keep 60
  ksketch run --config ksketch.toml --log-format json
"""


class _Run(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A call that click refuses is also reported in the format that it asks for."""
        try:
            return super().parse_args(ctx, args.copy())
        except click.UsageError:
            wanted = [each for each in self.params if each.name in {"config", "log_format"}]
            lenient = click.Command(self.name, params=wanted).make_context(
                self.name, args, resilient_parsing=True, ignore_unknown_options=True
            )
            with suppress(SettingsError):
                _read_and_start_logs(lenient.params["config"], given(lenient.params))
            raise


@click.command(
    cls=_Run, epilog=_EXAMPLES, short_help="Count topics into sketches, and answer questions."
)
@run_options
def run(config: Path | None, **flags: Any) -> None:
    """Count topics' records into sketches, and answer questions about them.

    A flag beats the environment, which beats the file. SIGTERM or Ctrl-C takes a last
    checkpoint and stops. `ksketch config check` tries the same settings, and starts nothing.
    """
    flags = given(flags)
    settings = build_settings(config, _read_and_start_logs(config, flags), flags)
    log_for(settings)
    log.info("ksketch %s, on the %s kernel", __version__, KERNEL)
    on_stop_signal(sys.exit)  # there is nothing to save yet
    worker = StandaloneWorker(settings)
    stop = threading.Event()
    # From here on the handler must not raise: inside `consume`, that would drop a batch.
    on_stop_signal(stop.set)
    worker.run(stop)


def _read_and_start_logs(config: Path | None, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The file's content. The format comes first, so that every other complaint is in it."""
    document: dict[str, Any] = {}
    try:
        document = read_toml(config)
    finally:
        if choose_log_format(document, flags) == "json":
            log_as_json()
    log.setLevel(choose_log_level(document, flags).upper())
    return document
