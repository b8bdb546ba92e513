"""`ksketch run`."""

import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ..errors import SettingsError
from ..logs import log
from ..records.runs import KERNEL
from ..settings.log_choices import choose_log_format, choose_log_level
from ..settings.sources import build_settings, read_toml
from ..version import __version__
from ..worker import StandaloneWorker
from .log_output import log_as_json, log_for
from .options import given
from .run_options import run_options
from .signals import on_stop_signal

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
