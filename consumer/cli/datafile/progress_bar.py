"""A bar for one pass over a file, on standard error and only at a terminal."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console, RenderableType
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeRemainingColumn,
)

from .rows import Rows


class _Bar(Progress):
    """It looks at the pass when it is drawn, so a row costs nothing and a slow pipe still shows."""

    def __init__(self, verb: str, rows: Rows) -> None:
        self._rows = rows
        super().__init__(
            TextColumn(verb),
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.fields[rows]:,} rows"),
            TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
        )
        self.add_task("", total=rows.source.size, rows=0)

    def get_renderables(self) -> Iterable[RenderableType]:
        for task in self.task_ids:
            self.update(task, completed=self._rows.source.position, rows=self._rows.count)
        return super().get_renderables()


@contextmanager
def progress(verb: str, rows: Rows) -> Iterator[None]:
    if sys.stderr is not None and sys.stderr.isatty() and not rows.source.is_typed:
        with _Bar(verb, rows):
            yield
    else:
        yield
