"""The command-line options that say how to read a data file."""

import io
from dataclasses import dataclass

from sketch_core.worker_api import KeyType, excerpt

from ...errors import SettingsError
from ...settings.time_format import check_time_settings


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file. A flag's field has its name. None means: detect it from the file."""

    key_field: str | None = None
    delta_field: str | None = None
    count: bool = False
    time_field: str | None = None  # None if the rows have no times
    time_zone: str | None = None
    time_format: str | None = None
    no_header: bool = False
    delimiter: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    on_bad_record: str = "fail"
    key_type: KeyType = "text"
    scale: int | None = None
    round: bool = False
    key: tuple[str, ...] = ()  # expressions, as are the next three
    delta: tuple[str, ...] = ()
    filter: tuple[str, ...] = ()
    each: tuple[str, ...] = ()
    has_round_flag: bool = False  # whether a message may advise --scale and --round

    @property
    def has_expressions(self) -> bool:
        return bool(self.key or self.delta or self.filter or self.each)

    def __post_init__(self) -> None:
        if self.count and self.delta_field is not None:
            raise SettingsError("--count makes every delta 1; give it or --delta-field, not both")
        if self.key and self.key_field is not None:
            raise SettingsError("--key takes the place of --key-field; give only one")
        if self.delta and self.delta_field is not None:
            raise SettingsError("--delta takes the place of --delta-field; give only one")
        if self.round and self.scale is None:
            raise SettingsError("--round needs the decimal places to keep; add one like --scale 2")
        _check_not_blank("--key-field", self.key_field)
        _check_not_blank("--delta-field", self.delta_field)
        _check_not_blank("--time-field", self.time_field)
        if self.time_field is None and (self.time_zone, self.time_format) != (None, None):
            flag = "--time-format" if self.time_zone is None else "--time-zone"
            raise SettingsError(f"{flag} says how to read each row's time; add --time-field")
        check_time_settings(self.time_zone, self.time_format)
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


def _check_not_blank(flag: str, field: str | None) -> None:
    if field is not None and not field.strip():
        raise SettingsError(f"{flag} is empty; give a column's name or number")
