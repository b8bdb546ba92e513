"""The text of a small file of settings."""

import codecs
from pathlib import Path

from ..errors import SettingsError

MAX_FILE_BYTES = 1 << 20


def read_settings_file(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {file}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise SettingsError(f"{file} is over {MAX_FILE_BYTES} bytes; is it the right file?")
    marked_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if marked_utf16 else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = error.object[: error.start].decode(encoding, "replace") + "\0"
    if "\0" in text:  # as is also so for UTF-16 with no mark
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SettingsError(f"{file}, line {line}: not UTF-8; save the file as UTF-8")
    return text
