"""The command group, and how failures become messages and exit codes."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
import confluent_kafka

from sketch_core import SketchError

from ..decoding.record_batch import KERNEL
from ..errors import KsketchError, SettingsError
from ..text import printable
from ..version import __version__
from .completion import completion
from .config import config
from .demo.command import demo
from .log_output import log_last_words, log_to_standard_error, logs_are_json
from .produce import produce
from .query import query
from .run import run
from .size import size
from .snapshots import export, inspect, merge

_EXAMPLES = """\b
Examples, from a first look to a deployment:
  ksketch demo                                  # needs no broker
  ksketch run -b localhost:9092 -t stock-moves  # count a topic of your own
  ksketch query -b localhost:9092 -t stock-moves top 20
  ksketch config check ksketch.toml --connect   # before a rollout

`ksketch COMMAND --help` has each command's flags and examples.
"""


class _WrongCall(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order that a newcomer needs them

    def invoke(self, ctx: click.Context) -> Any:
        with _logged_under_json(), _worded():
            return super().invoke(ctx)


@contextmanager
def _worded() -> Iterator[None]:
    try:
        yield
    except (KsketchError, SketchError) as error:
        kind = _WrongCall if isinstance(error, SettingsError) else click.ClickException
        raise kind(printable(str(error))) from None
    except MemoryError:
        raise click.ClickException(
            "out of memory; raise --epsilon, or give each worker fewer partitions"
        ) from None


@contextmanager
def _logged_under_json() -> Iterator[None]:
    """Otherwise click prints the failure."""
    try:
        yield
    except click.ClickException as error:
        if not logs_are_json():
            raise
        log_last_words(error.format_message(), error.exit_code)
        raise click.exceptions.Exit(error.exit_code) from None


@click.group(
    cls=_Commands,
    commands=[demo, run, query, produce, size, config, export, inspect, merge, completion],
    epilog=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(
    __version__,
    message=f"ksketch %(version)s ({KERNEL} kernel, librdkafka {confluent_kafka.libversion()[0]}, "
    f"Python {platform.python_version()})",
)
def main() -> None:
    """Signed totals by key for Kafka topics, in fixed memory and with error bars."""
    log_to_standard_error()
