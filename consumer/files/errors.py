"""What can be wrong with a file."""

from ..errors import KsketchError


class FileError(KsketchError):
    """The file cannot be read on, or to read on would be a guess."""

    @classmethod
    def at(cls, name: str, line: int, problem: object) -> "FileError":
        return cls(f"{name}, line {line}: {problem}")


class BadRowError(Exception):
    """One row cannot be counted, and the rows after it are not in doubt. It may be skipped."""


class AmbiguousFileError(Exception):
    """A row shows that the file may be misread as a whole, so skipping it would mend nothing."""
