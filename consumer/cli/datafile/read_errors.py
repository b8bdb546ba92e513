"""The errors of reading a data file.

Only `FileError` reaches the user. The others describe one row and do not know its line. `Rows`
catches them, and either skips the row or raises a `FileError` that gives the line.
"""

from ...errors import KsketchError


class FileError(KsketchError):
    """The rest of the file cannot be read, or could be read only by guessing."""

    @classmethod
    def at_line(cls, file: str, line: int, problem: object) -> "FileError":
        """Build the error for a problem on one line of the named file."""
        return cls(f"{file}, line {line}: {problem}")


class BadRowError(Exception):
    """One row cannot be counted. The other rows are not affected, so it may be skipped."""


class AmbiguousFileError(Exception):
    """A row shows that the whole file may be misread, so skipping the row would fix nothing."""


class UnknownDecimalMarkError(AmbiguousFileError):
    """A number's value depends on the decimal mark, and no number so far has shown the mark."""
