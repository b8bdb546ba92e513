"""Threads for the blocking work of HTTP requests, and a budget for the CPU time that they take."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")


class CpuBudget:
    """A token bucket of CPU seconds. Any thread may use it.

    It fills by `share` seconds in each second, up to `burst_seconds`. Work is charged after it is
    done, since its cost is not known before, so the balance can fall below zero.
    """

    def __init__(
        self, share: float, burst_seconds: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._share = share
        self._seconds_to_fill = burst_seconds / share
        self._clock = clock
        self._lock = threading.Lock()
        self._zero_at = clock() - self._seconds_to_fill  # when the balance was, or will be, zero

    def charge(self, cpu_seconds: float) -> None:
        """Take the time that some work has used from the balance."""
        with self._lock:
            zero_at = max(self._zero_at, self._clock() - self._seconds_to_fill)
            self._zero_at = zero_at + cpu_seconds / self._share

    def limit_debt(self, seconds: float) -> None:
        """Write off any debt that would take longer than `seconds` to pay."""
        with self._lock:
            self._zero_at = min(self._zero_at, self._clock() + seconds)

    def is_low(self) -> bool:
        """Tell whether over half of the burst has been spent."""
        return self._clock() - self._zero_at < self._seconds_to_fill / 2

    def wait_seconds(self) -> float:
        """Return how long it will take to pay off the debt, or 0 if there is none."""
        return max(0.0, self._zero_at - self._clock())


class DaemonThreads:
    """A fixed number of threads that run calls in the order of their submission.

    ThreadPoolExecutor does not fit. It takes no more work once a host application's main thread has
    ended, and a call that waits for a dead broker would keep the process alive.
    """

    def __init__(self, name: str, count: int = 1) -> None:
        self._count = count
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        for _ in range(count):
            threading.Thread(target=self._work, name=f"ksketch-{name}", daemon=True).start()

    def submit(self, call: Callable[[], Result]) -> "Future[Result]":
        """Queue a call, and return the future of its result."""
        future: Future[Result] = Future()
        self._calls.put((call, future))
        return future

    async def run(self, call: Callable[[], Result]) -> Result:
        """Queue a call and wait for its result. If cancelled before its turn, it never runs."""
        return await asyncio.wrap_future(self.submit(call))

    def close(self) -> None:
        """Have the threads end after the calls that are queued. It does not wait for them."""
        for _ in range(self._count):
            self._calls.put(None)

    def _work(self) -> None:
        while queued := self._calls.get():
            call, future = queued
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except Exception as error:  # noqa: BLE001 - the future raises it for the caller
                    future.set_exception(error)
            del queued, call, future  # or an idle thread would keep the last reply in memory
