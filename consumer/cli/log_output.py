"""Writes logs to standard error, one record a line, as text or as JSON.

Every command starts with text logs, and `ksketch run --log-format json` switches to JSON. A log
collector must then be able to parse every line, so everything else that Python writes to standard
error becomes a log record too: other libraries' logs, warnings, printed text and uncaught
exceptions. ksketch did not write that text, so secrets are redacted from it here.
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

from sketch_core.worker_api import SketchPartition

from ..kafka_types import TopicPartition
from ..logs import log
from ..settings.model import Settings
from ..settings.properties.redaction import Redactor
from ..settings.properties.schema_registry import PREFIX
from ..wording import printable

_LEVEL_COLOURS = {"info": "green", "warning": "yellow", "error": "red"}


def log_to_standard_error() -> None:
    """Send ksketch's log to standard error as text, in colour if the terminal allows it."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    coloured = is_terminal and os.environ.get("TERM") != "dumb" and not os.environ.get("NO_COLOR")
    handler = logging.StreamHandler()
    handler.setFormatter(TextFormatter(coloured=coloured))
    log.addHandler(handler)
    log.setLevel(logging.INFO)


def log_as_json() -> None:
    """Turn everything that Python writes to standard error into JSON log lines.

    The switch is never undone, because threads and exit hooks can outlast the command.
    """
    log.handlers.clear()
    logging.root.handlers = [_JsonHandler()]
    logging.captureWarnings(capture=True)
    sys.stderr = _LoggingStream()
    sys.excepthook = _on_crash
    threading.excepthook = _on_thread_crash
    sys.unraisablehook = _on_unraisable


def logs_are_json() -> bool:
    """Return whether `log_as_json` has been called."""
    return any(isinstance(handler, _JsonHandler) for handler in logging.root.handlers)


def set_log_deployment(settings: Settings) -> None:
    """Make later JSON log lines name this deployment and hide its secrets."""
    for handler in logging.root.handlers:
        if isinstance(handler, _JsonHandler):
            handler.json_formatter.deployment = settings.names.name
            properties = dict(settings.properties)
            # The prefix keeps the two clients' properties apart: both have an ssl.key.password.
            for name, value in settings.schema_registry.items():
                properties[PREFIX + name] = value
            handler.json_formatter.redact = Redactor(properties)


def log_fatal_error(message: str, exit_code: int, error: BaseException | None = None) -> None:
    """Log the failure that ends the process, with its exit code and any traceback of `error`."""
    log.error("%s", message, exc_info=error, extra={"exit_code": exit_code})


class TextFormatter(logging.Formatter):
    """A formatter for people: the time, the level, and the message with controls escaped."""

    def __init__(self, *, coloured: bool) -> None:
        super().__init__("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z")
        self._coloured = coloured

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        escaped = copy(record)
        escaped.message = printable(record.message)
        if self._coloured:
            escaped.levelname = click.style(
                record.levelname, fg=_LEVEL_COLOURS[_level_name(record)]
            )
        return super().formatMessage(escaped)


class JsonFormatter(logging.Formatter):
    """A formatter for log collectors: one JSON object a line.

    docs/configuration.md lists the fields. Lines are ASCII, so any stream's encoding can hold them.
    """

    def __init__(self) -> None:
        super().__init__()
        self.deployment: str | None = None
        self.redact: Callable[[str], str] = Redactor({})

    def format(self, record: logging.LogRecord) -> str:
        timestamp = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message = _format_message(record)
        traceback = self._format_traceback(record)
        # ksketch's own messages are redacted where they are built, except an exception's text.
        if traceback or record.name != log.name:
            message = self.redact(message)
        fields = {
            "time": timestamp.replace("+00:00", "Z"),
            "level": _level_name(record),
            "logger": printable(record.name),
            "message": printable(message.rstrip("\n")),
            "deployment": self.deployment,
            **_partition_fields(record),
            "exit_code": getattr(record, "exit_code", None),
            "traceback": traceback,
        }
        return json.dumps({name: value for name, value in fields.items() if value is not None})

    def _format_traceback(self, record: logging.LogRecord) -> str | None:
        """Return the record's traceback, redacted and escaped, or None if it has no exception."""
        if not record.exc_info:
            return None
        exception_type, _, _ = record.exc_info
        if exception_type is None:
            return None
        lines = self.redact(self.formatException(record.exc_info)).split("\n")
        return "\n".join(map(printable, lines))


def _level_name(record: logging.LogRecord) -> str:
    """Map the record's level to info, warning or error, whatever levels its library defines."""
    if record.levelno >= logging.ERROR:
        return "error"
    if record.levelno >= logging.WARNING:
        return "warning"
    return "info"


def _format_message(record: logging.LogRecord) -> str:
    """Return the record's message, or its bare format string if the arguments do not fit it."""
    try:
        return record.getMessage()
    except Exception:  # noqa: BLE001 - a library's faulty call should still leave a line
        return str(record.msg)


def _partition_fields(record: logging.LogRecord) -> dict[str, object]:
    """Return the JSON fields of the first partition among the log call's arguments."""
    for argument in record.args or ():
        if isinstance(argument, SketchPartition):
            return argument._asdict()
        if isinstance(argument, TopicPartition):
            return {"topic": argument.topic, "partition": argument.number}
    return {}


class _JsonHandler(logging.StreamHandler[TextIO]):
    """The root logger's handler for JSON logs. Create it before `sys.stderr` is replaced."""

    def __init__(self) -> None:
        super().__init__()
        self.json_formatter = JsonFormatter()
        self.setFormatter(self.json_formatter)

    def filter(self, record: logging.LogRecord) -> bool:
        """Apply --log-level to the records of every logger, not only to ksketch's."""
        return record.levelno >= log.level

    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802
        """Ignore the error: the inherited method writes to `sys.stderr`, which would log again."""


class _LoggingStream(io.TextIOBase):
    """A replacement for `sys.stderr` that logs each line that is written to it."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._per_thread = threading.local()  # threads must not finish each other's lines

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        """Log each complete line that is not blank, and buffer what follows the last line break."""
        buffered = getattr(self._per_thread, "partial_line", "") + text
        *lines, partial_line = buffered.split("\n")
        self._per_thread.partial_line = partial_line
        for line in lines:
            if line.strip():
                logging.getLogger("stderr").warning("%s", line)
        return len(text)

    def flush(self) -> None:
        """Log this thread's partial line, if it has one."""
        self.write("\n")


def _on_crash(
    error_type: type[BaseException], error: BaseException, _: TracebackType | None
) -> None:
    """Log an uncaught exception of the main thread, after which Python exits with 1."""
    log_fatal_error(f"unexpected {error_type.__name__}: {error}", 1, error)


def _on_thread_crash(crash: threading.ExceptHookArgs) -> None:
    """Log an uncaught exception of any other thread."""
    if crash.exc_type is not SystemExit:
        _log_unexpected(crash.exc_value, f"on thread {threading.current_thread().name}")


def _on_unraisable(crash: "sys.UnraisableHookArgs") -> None:
    """Log an exception that Python has nowhere to raise, such as one in `__del__`."""
    _log_unexpected(crash.exc_value, "in a finalizer or a callback")


def _log_unexpected(error: BaseException | None, location: str) -> None:
    log.error("unexpected %s %s: %s", type(error).__name__, location, error, exc_info=error)
