"""The command group, and how failures become messages and exit codes."""

import platform
from typing import Any

import click
import confluent_kafka

from sketch_core import SketchError

from ..errors import KsketchError, SettingsError
from ..logs import log_to_standard_error
from ..records.runs import KERNEL
from ..text import printable
from ..version import __version__
from .demo import demo
from .export import export
from .produce import produce
from .query import query
from .run import run
from .size import size
from .snapshots import inspect, merge


class _WrongCall(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (KsketchError, SketchError) as error:
            kind = _WrongCall if isinstance(error, SettingsError) else click.ClickException
            raise kind(printable(str(error))) from None
        except MemoryError:
            raise click.ClickException(
                "out of memory; raise --epsilon, or give each worker fewer partitions"
            ) from None


@click.group(
    cls=_Commands,
    commands=[demo, run, produce, query, size, export, inspect, merge],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(
    __version__,
    message=f"ksketch %(version)s ({KERNEL} kernel, librdkafka {confluent_kafka.libversion()[0]}, "
    f"Python {platform.python_version()})",
)
def main() -> None:
    """Signed totals by key for Kafka topics, in fixed memory and with error bars.

    Start with `ksketch demo`, which needs no broker.
    """
    log_to_standard_error()
