"""`ksketch produce`."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click

from ..errors import KsketchError, SettingsError
from ..kafka.admin import ClusterAdmin
from ..kafka.client_factory import ClientFactory
from ..settings.load import load_connection, load_settings
from ..settings.model import SketchSettings
from .completion import files
from .datafile.line_reader import open_lines
from .datafile.progress_bar import progress
from .datafile.read_options import ReadOptions
from .datafile.rows import Rows
from .datafile.sender import VALUES, Sender, count_of
from .options import deployment_options, file_options, given
from .render import print_notes
from .signals import on_signals

_EXAMPLES = """\b
Examples:
  ksketch produce -b localhost:9092 -t stock-moves moves.csv
  ksketch produce -b localhost:9092 -t payments payments.jsonl.gz \\
      --key-field account.id --delta-field amount
  cut -d' ' -f1 access.log | ksketch produce -b localhost:9092 -t hits --count --no-header -
"""
# librdkafka's default lets long keys take a gigabyte while a broker is slow.
_QUEUE = {"queue.buffering.max.kbytes": "32768"}


@click.command(epilog=_EXAMPLES, short_help="Send a CSV or JSON Lines file to a topic.")
@deployment_options
@click.option(
    "--format",
    "form",
    type=click.Choice(list(VALUES)),
    help="Of the records to write, as in `ksketch run`.  [default: text]",
)
@file_options
@click.argument("file", shell_complete=files)
def produce(file: str, config: Path | None, form: str | None, **flags: Any) -> None:
    """Send the rows of a CSV or JSON Lines FILE to a topic. It may be gzipped, or - for a pipe.

    A file is checked to its end before any row is sent. A pipe is sent as it is read.
    """
    flags = given(flags)
    choices = ReadOptions(
        **{f.name: flags.pop(f.name) for f in fields(ReadOptions) if f.name in flags}
    )
    topic, properties, reader = _destination(config, flags)
    if reader is not None:
        form = _format_for(reader, form)
        choices = replace(choices, key_type=reader.key_type, scale=reader.scale)
    clients = ClientFactory(_QUEUE | properties)
    sender = Sender(clients.update_producer(), topic, form or "text")

    with _accounting(sender), open_lines(file) as source:
        rows = Rows(source, choices)
        print_notes([f"Reading {source.name} as {rows.description}."])
        cluster = ClusterAdmin(clients)
        cluster.connect(topic)
        cluster.require([topic])
        if source.size is not None:
            with progress("Checking", rows):
                deque(rows, maxlen=0)
            rows = Rows(source, choices)
        with on_signals(sender.interrupt), progress("Sending", rows):
            sender.send(rows)

    print_notes(rows.notes)
    needs = ["--format json"] * (form == "json") + [f"--scale {rows.scale}"] * (rows.scale > 0)
    advice = f" Count them with `ksketch run {' '.join(needs)}`." if needs and not reader else ""
    click.echo(f"Sent {count_of(sender.written)} to {topic}.{advice}")


def _destination(
    config: Path | None, flags: dict[str, Any]
) -> tuple[str, dict[str, str], SketchSettings | None]:
    """The topic, the client's properties, and the file's sketch that reads the topic, if any."""
    topics: Sequence[str] = flags.pop("topics", ())
    settings = None
    if config is not None:
        try:
            settings = load_settings(config, flags)
        except SettingsError:
            # The file may name only the brokers. If more is wrong, it is found again below.
            if not topics:
                raise
    topics = topics or (settings.topics if settings else ())
    if len(topics) != 1:
        among = f", of {', '.join(topics)}" if topics else ""
        raise SettingsError(f"give -t with the one topic to write to{among}")
    (topic,) = topics
    if settings is None:
        return topic, load_connection(config, flags | {"topics": topics}).properties, None
    readers = (sketch for sketch in settings.sketches.values() if topic in sketch.topics)
    return topic, dict(settings.properties), next(readers, None)


def _format_for(reader: SketchSettings, form: str | None) -> str:
    form = form or reader.format
    if (
        form not in VALUES
        or reader.time_field is not None
        or reader.decoding != SketchSettings(topics=reader.topics, format=form).decoding
    ):
        named = reader.decoding | given({"time_field": reader.time_field})
        wanted = ", ".join(f"{name} = {value}" for name, value in named.items())
        raise SettingsError(
            f"the topic's sketch has {wanted}, so it would not count these records; "
            "produce writes text, or json with the fields key and delta"
        )
    return form


@contextmanager
def _accounting(sender: Sender) -> Iterator[None]:
    """Whatever stops the command, the message says what is in the topic."""

    def stop() -> None:
        raise KsketchError("interrupted")

    try:
        with on_signals(stop):
            yield
    except SettingsError:
        raise
    except KsketchError as error:
        raise KsketchError(f"{str(error).removesuffix('.')}. {sender.account()}.") from None
