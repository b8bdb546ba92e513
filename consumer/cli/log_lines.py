"""A log record as one line, for a person or for a collector."""

import json
import logging
from collections.abc import Callable
from copy import copy
from datetime import UTC, datetime

import click

from sketch_core.shard import ShardId

from ..logs import log
from ..records.runs import TopicPartition
from ..settings.secrecy import Redactor
from ..text import printable

_COLOURS = {"info": "green", "warning": "yellow", "error": "red"}


class TextFormatter(logging.Formatter):
    def __init__(self, *, coloured: bool) -> None:
        super().__init__("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z")
        self._coloured = coloured

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        shown = copy(record)
        shown.message = printable(record.message)
        if self._coloured:
            shown.levelname = click.style(record.levelname, fg=_COLOURS[_level(record)])
        return super().formatMessage(shown)


class JsonFormatter(logging.Formatter):
    """docs/configuration.md has the fields. Lines are ASCII, to survive any stream's encoding."""

    def __init__(self) -> None:
        super().__init__()
        self.deployment: str | None = None
        self.redact: Callable[[str], str] = Redactor({})

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message, trace = _message(record), None
        if record.exc_info and record.exc_info[0] is not None:
            lines = self.redact(self.formatException(record.exc_info)).split("\n")
            trace = "\n".join(map(printable, lines))
        if trace or record.name != log.name:  # ksketch's own words are censored where they are made
            message = self.redact(message)
        fields = {
            "time": moment.replace("+00:00", "Z"),
            "level": _level(record),
            "logger": printable(record.name),
            "message": printable(message.rstrip("\n")),
            "deployment": self.deployment,
            **_subject(record),
            "exit_code": getattr(record, "exit_code", None),
            "traceback": trace,
        }
        return json.dumps({name: value for name, value in fields.items() if value is not None})


def _level(record: logging.LogRecord) -> str:
    """One of three, whatever levels another library has."""
    if record.levelno >= logging.ERROR:
        return "error"
    return "warning" if record.levelno >= logging.WARNING else "info"


def _message(record: logging.LogRecord) -> str:
    try:
        return record.getMessage()
    except Exception:  # noqa: BLE001 - a library's faulty call should still leave a line
        return str(record.msg)


def _subject(record: logging.LogRecord) -> dict[str, object]:
    """The first shard or partition among the call's arguments."""
    for argument in record.args or ():
        if isinstance(argument, ShardId):
            return argument._asdict()
        if isinstance(argument, TopicPartition):
            return {"topic": argument.topic, "partition": argument.number}
    return {}
