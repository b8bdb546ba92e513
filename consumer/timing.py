"""A bound on the wait for a call that has none of its own.

A call that is not done in time goes on, and does not keep the process alive.

The wall clock, in the unit of Kafka's timestamps.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar


def now_ms() -> int:
    return time.time_ns() // 1_000_000


Result = TypeVar("Result")


def run_with_timeout(seconds: float, call: Callable[[], object]) -> None:
    """What the call raises is reported as for any thread."""
    thread = threading.Thread(target=call, daemon=True)
    try:
        thread.start()
    except RuntimeError:  # some releases of Python 3.12 start no thread in an exit hook
        call()
    else:
        thread.join(seconds)


def future_with_timeout(seconds: float, call: Callable[[], Result]) -> "Future[Result]":
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:  # noqa: BLE001 - it is the future's to raise
            future.set_exception(error)

    run_with_timeout(seconds, run)
    return future
