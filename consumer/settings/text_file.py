"""Reads a small text file of settings: TOML, client properties, or a single secret."""

import codecs
from pathlib import Path

from ..errors import SettingsError

MAX_FILE_BYTES = 1 << 20


def read_settings_file(file: Path, *, shown_as: str | None = None) -> str:
    """Return the text of a file in UTF-8, or in UTF-16 with a byte-order mark.

    Errors never quote the content. If the path may be a secret too, pass `shown_as`, and errors
    call the file by that text instead.
    """
    name = shown_as or file
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {name}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise SettingsError(f"{name} is over {MAX_FILE_BYTES} bytes; is it the right file?")

    has_utf16_bom = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if has_utf16_bom else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        # Mark the bad byte with a NUL, and raise below. An error raised here would have this one
        # as its context, and this one holds the file's bytes.
        text = error.object[: error.start].decode(encoding, "replace") + "\0"
    if "\0" in text:  # UTF-16 without a byte-order mark has NULs too
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SettingsError(f"{name}, line {line}: not UTF-8; save the file as UTF-8")
    return text
