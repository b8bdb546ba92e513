"""Sends logs to standard error. Under JSON, all else that Python writes there becomes a log.

A log record as one line, for a person or for a collector.
"""

import io
import json
import logging
import os
import sys
import threading
from collections.abc import Callable
from copy import copy
from datetime import UTC, datetime
from types import TracebackType
from typing import TextIO

import click

from sketch_core.worker_api import ShardId

from ..kafka_types import TopicPartition
from ..logs import log
from ..settings.model import Settings
from ..settings.properties.redaction import Redactor
from ..settings.properties.schema_registry import PREFIX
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


class _JsonHandler(logging.StreamHandler[TextIO]):
    def __init__(self) -> None:
        super().__init__()
        self.formatter = self.lines = JsonFormatter()

    def filter(self, record: logging.LogRecord) -> bool:
        return record.levelno >= log.level  # --log-level holds for every logger

    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802
        """The inherited method writes to sys.stderr, which leads back here."""


class _LoggedStream(io.TextIOBase):
    """Takes the place of sys.stderr, and logs each line that is printed to it."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._unfinished = threading.local()  # threads must not finish each other's lines

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        *lines, self._unfinished.text = (getattr(self._unfinished, "text", "") + text).split("\n")
        for line in filter(str.strip, lines):
            logging.getLogger("stderr").warning("%s", line)
        return len(text)

    def flush(self) -> None:
        self.write("\n")


def log_to_standard_error() -> None:
    terminal = sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    handler = logging.StreamHandler()
    handler.setFormatter(TextFormatter(coloured=terminal and not os.environ.get("NO_COLOR")))
    log.addHandler(handler)
    log.setLevel(logging.INFO)


def log_as_json() -> None:
    """For the rest of the process's life, since threads and exit hooks outlast the command."""
    log.handlers.clear()
    logging.root.handlers = [_JsonHandler()]
    logging.captureWarnings(capture=True)
    sys.stderr = _LoggedStream()
    sys.excepthook = _on_crash
    threading.excepthook = _on_thread_crash
    sys.unraisablehook = _on_unraisable


def logs_are_json() -> bool:
    return any(isinstance(handler, _JsonHandler) for handler in logging.root.handlers)


def log_for(settings: Settings) -> None:
    """From now on, JSON lines name this deployment and hide its secrets."""
    for handler in logging.root.handlers:
        if isinstance(handler, _JsonHandler):
            handler.lines.deployment = settings.names.name
            registry = settings.schema_registry
            # Under a prefix, since both clients have an ssl.key.password.
            handler.lines.redact = Redactor(
                {**settings.properties, **{PREFIX + name: registry[name] for name in registry}}
            )


def log_last_words(message: str, exit_code: int, error: BaseException | None = None) -> None:
    log.error("%s", message, exc_info=error, extra={"exit_code": exit_code})


def _on_crash(kind: type[BaseException], error: BaseException, _: TracebackType | None) -> None:
    log_last_words(f"unexpected {kind.__name__}: {error}", 1, error)


def _on_thread_crash(crash: threading.ExceptHookArgs) -> None:
    if crash.exc_type is not SystemExit:
        _log_unexpected(crash.exc_value, f"on thread {threading.current_thread().name}")


def _on_unraisable(crash: "sys.UnraisableHookArgs") -> None:
    _log_unexpected(crash.exc_value, "in a finalizer or a callback")


def _log_unexpected(error: BaseException | None, place: str) -> None:
    log.error("unexpected %s %s: %s", type(error).__name__, place, error, exc_info=error)
