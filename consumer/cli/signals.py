"""Handlers for SIGINT and SIGTERM.

The entry point imports this module before the slow imports, so it uses only the standard library.
"""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def exit_on_signal(signal_number: int) -> None:
    """Make this signal end the process at once.

    The signal's default action does that, except in a container's first process (PID 1), to which
    the operating system applies no default action. That process needs a handler that exits.
    """

    def exit_now(*_: object) -> None:
        os._exit(128 + signal_number)

    signal.signal(signal_number, exit_now if os.getpid() == 1 else signal.SIG_DFL)


def on_stop_signal(action: Callable[[], object]) -> None:
    """Run `action` on SIGINT or SIGTERM. The same signal again ends the process at once."""

    def handle(signal_number: int, _: object) -> None:
        exit_on_signal(signal_number)
        action()

    for signal_number in _STOP_SIGNALS:
        signal.signal(signal_number, handle)


@contextmanager
def exiting_on_stop_signal() -> Iterator[None]:
    """Raise SystemExit in the block on SIGINT or SIGTERM, so that the block cleans up."""
    has_signal = False

    def leave() -> None:
        nonlocal has_signal
        has_signal = True
        raise SystemExit

    on_stop_signal(leave)
    try:
        yield
    except SystemError:  # confluent-kafka raises this for an exception in a delivery callback
        if has_signal:
            raise SystemExit from None
        raise


@contextmanager
def handling_stop_signals(action: Callable[[], None]) -> Iterator[None]:
    """Run `action` on every SIGINT or SIGTERM in the block, then restore the previous handlers."""
    previous_handlers = {}
    for signal_number in _STOP_SIGNALS:
        previous_handlers[signal_number] = signal.signal(signal_number, lambda *_: action())
    try:
        yield
    finally:
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)
