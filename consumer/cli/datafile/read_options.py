"""What a user may say about a file. What is None is worked out from the file.

What can be wrong with a file.
"""

import io
from dataclasses import dataclass

from sketch_core.worker_api import KeyType, excerpt

from ...errors import KsketchError, SettingsError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    key_field: str | None = None
    delta_field: str | None = None
    count: bool = False
    no_header: bool = False
    delimiter: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    on_bad_record: str = "fail"
    key_type: KeyType = "text"
    scale: int | None = None

    def __post_init__(self) -> None:
        if self.count and self.delta_field is not None:
            raise SettingsError("--count makes every delta 1; give it or --delta-field, not both")
        for flag, field in ("--key-field", self.key_field), ("--delta-field", self.delta_field):
            if field is not None and not field.strip():
                raise SettingsError(f"{flag} is empty; give a column's name or number")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise SettingsError(
                f"--delimiter cannot be {excerpt(self.delimiter)}; give one character, or tab"
            )
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, ValueError):
                raise SettingsError(
                    f"unknown encoding {excerpt(self.encoding)}; "
                    "give a name like utf-8, windows-1252 or shift_jis"
                ) from None


class FileError(KsketchError):
    """The file cannot be read on, or to read on would be a guess."""

    @classmethod
    def at(cls, name: str, line: int, problem: object) -> "FileError":
        return cls(f"{name}, line {line}: {problem}")


class BadRowError(Exception):
    """One row cannot be counted, and the rows after it are not in doubt. It may be skipped."""


class AmbiguousFileError(Exception):
    """A row shows that the file may be misread as a whole, so skipping it would mend nothing."""
