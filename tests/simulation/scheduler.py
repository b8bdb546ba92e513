"""Runs workers on threads, one at a time, in an order that a seed fixes."""

import threading


class Crash(BaseException):
    """Ends a worker wherever it is, as kill -9 would."""


class Task:
    """A thread that runs only inside `step`, until it next calls `Scheduler.pause`."""

    def __init__(self, scheduler, work):
        self._scheduler = scheduler
        self.turn = threading.Lock()
        self.turn.acquire()
        self.is_done = False
        self.is_killed = False
        self._error = None
        threading.Thread(target=self._run, args=[work], daemon=True).start()

    def step(self):
        self._scheduler.current = self
        self.turn.release()
        self._scheduler.turn.acquire()
        self._scheduler.current = None
        if self._error:
            error, self._error = self._error, None
            raise error

    def kill(self):
        self.is_killed = True
        while not self.is_done:
            self.step()

    def _run(self, work):
        self.turn.acquire()
        try:
            if not self.is_killed:
                work()
        except Crash:
            pass
        except BaseException as error:  # noqa: BLE001 - `step` raises it
            self._error = error
        self.is_done = True
        self._scheduler.turn.release()


class Scheduler:
    def __init__(self):
        self.current = None
        self.turn = threading.Lock()
        self.turn.acquire()

    def pause(self):
        """Let anything else happen. Outside a task, this does nothing."""
        task = self.current
        if task is not None:
            if not task.is_killed:
                self.turn.release()
                task.turn.acquire()
            if task.is_killed:
                raise Crash
