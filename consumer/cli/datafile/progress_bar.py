"""Draws a progress bar on standard error during one pass over a file."""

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

from .expression_rows import ExpressionRows
from .rows import Rows


class _Bar(Progress):
    """A progress bar that reads the state of `rows` each time it is drawn.

    It therefore adds no cost to a row, and it still refreshes while a slow pipe is awaited.
    """

    def __init__(self, verb: str, rows: Rows | ExpressionRows) -> None:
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
        self.add_task("", total=rows.line_reader.size, rows=0)

    def get_renderables(self) -> Iterable[RenderableType]:
        for task in self.task_ids:
            self.update(task, completed=self._rows.line_reader.position, rows=self._rows.count)
        return super().get_renderables()


@contextmanager
def progress(verb: str, rows: Rows | ExpressionRows) -> Iterator[None]:
    """Show a bar labelled `verb` during the block, if standard error is a terminal.

    There is no bar while the user is typing the rows at a terminal.
    """
    if sys.stderr is not None and sys.stderr.isatty() and not rows.line_reader.is_terminal:
        with _Bar(verb, rows):
            yield
    else:
        yield
