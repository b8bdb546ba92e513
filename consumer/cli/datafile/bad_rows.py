"""Applies --on-bad-record to a file's bad rows, and recognises a spreadsheet's row of totals."""

import re

from sketch_core.worker_api import excerpt

from .read_errors import BadRowError, FileError

_MAX_REPORTED = 5
_TOTAL_LABEL = re.compile(r"(?:grand )?totals?:?|sum(?:me)?:?|gesamt:?", re.IGNORECASE)


class BadRows:
    """The bad rows of one pass over a file. `skipped` is their number."""

    def __init__(self, file: str, on_bad_record: str) -> None:
        self._file = file
        self._skips = on_bad_record == "skip"
        self._reports: list[str] = []
        self.skipped = 0

    def reject(self, line: int, problem: object) -> None:
        """Handle a bad row: count it as skipped if that is the policy, and otherwise raise."""
        error = FileError.at_line(self._file, line, problem)
        if not self._skips:
            raise FileError(f"{error}. --on-bad-record skip leaves such rows out")
        self.skipped += 1
        if len(self._reports) < _MAX_REPORTED:
            self._reports.append(str(error))

    def check_not_all(self, good_rows: int) -> None:
        """Raise FileError if rows were skipped, and there was no other."""
        if self.skipped and not good_rows:
            raise FileError(f"every row is bad. The first is {self._reports[0]}")

    @property
    def notes(self) -> list[str]:
        """Messages for the user about the skipped rows."""
        notes = [f"Skipped {report}" for report in self._reports]
        if self.skipped:
            notes.append(f"Warning: bad rows skipped: {self.skipped:,}.")
        return notes


def reject_total_label(text: str) -> None:
    """Raise BadRowError if this is a word like Total. Its row must hold the sum of those above.

    Such a row would double the file's total if it were counted.
    """
    if _TOTAL_LABEL.fullmatch(text):
        raise BadRowError(f"{excerpt(text)} is the sum of the rows above; remove it")
