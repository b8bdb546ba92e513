"""From a file or a pipe to lines of text. What the bytes are decides, and never the file's name."""

import codecs
import gzip
import io
import os
import re
import shutil
import stat
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from ...errors import SettingsError
from .read_options import FileError

MAX_ROW_CHARACTERS = 2**20
NOT_UTF8 = "name the file's encoding, like --encoding windows-1252, or save it as UTF-8"
UNDECODED = re.compile(r"[\ud800-\udfff]")
JSON_ARRAY = re.compile(r'\s*\[\s*(?:[{\["\]]|-?[0-9.]+\s*[,\]]\s*[-0-9]|$)')
IS_JSON_ARRAY = "this is a JSON array, not JSON Lines; pipe it through jq -c '.[]'"

_HEAD_BYTES = 8
_GZIP = b"\x1f\x8b"
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# With no mark, the zero bytes of the first two characters tell, if those are Latin.
_ZEROS = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
_OTHER_FORMATS = {
    rb"PK\x03\x04": "a workbook (.xlsx, .ods) or a zip archive; save the sheet as CSV, or unzip it",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook (.xls); save the sheet as CSV",
    rb"PAR1[\x00-\x1f]": "a Parquet file; export it as CSV",
    rb"Obj\x01": "an Avro file; export it as JSON Lines",
    rb"SQLite f": "an SQLite database; export a table as CSV",
    rb"%PDF-": "a PDF document; export the data as CSV",
    rb"<\?xml|<!DOCTYP|<!doctyp|<html": "XML or a web page; export the data as CSV",
    rb"BZh[1-9]1AY": "compressed with bzip2; pipe it through bzcat, and give - as the file",
    rb"\xfd7zXZ": "compressed with xz; pipe it through xzcat, and give - as the file",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it through zstdcat, and give - as the file",
    rb"\x1f\x8b": "gzipped twice; pipe it through zcat, and give - as the file",
}


class LineReader:
    """An open file. If it has a `size` it can be read any number of times, and otherwise once."""

    def __init__(self, name: str, file: IO[bytes], size: int | None) -> None:
        self.name, self.size, self._file = name, size, file
        self.is_typed = file.isatty()
        self._start = 0 if size is None else file.tell()
        self._bytes = _Rejoined(b"", file)

    @property
    def position(self) -> int:
        return self._start + self._bytes.taken

    def lines(self, encoding: str | None) -> Iterator[str]:
        """From the start, each with its line break. A byte-order mark beats `encoding`.

        A byte that is not of the encoding becomes a lone surrogate, so that it matters only
        in a column that is used.
        """
        count = 0
        try:
            with self._open(encoding) as text:
                encoding = text.encoding
                while line := text.readline(MAX_ROW_CHARACTERS + 1):
                    count += 1
                    if len(line) > MAX_ROW_CHARACTERS or (count == 1 and "\0" in line):
                        raise FileError.at(self.name, count, _why_not_a_line(line))
                    # Files that were joined with cat have a mark at the start of each.
                    yield line.lstrip("\ufeff")
        except EOFError:
            problem = "the gzip data is cut short; copy or download the file again"
        except (gzip.BadGzipFile, zlib.error) as error:
            problem = f"the gzip data is damaged ({error}); copy or download the file again"
        except UnicodeError:
            problem = f"the text is not {encoding}, or is cut short; check it, and --encoding"
        except OSError as error:
            problem = f"cannot read on: {error.strerror}"
        else:
            return
        raise FileError(f"{self.name}{f', after line {count}' if count else ''}: {problem}")

    def _open(self, encoding: str | None) -> io.TextIOWrapper:
        if self.size is not None:
            self._file.seek(self._start)
        head = self._file.read(_HEAD_BYTES)
        raw = self._bytes = _Rejoined(head, self._file)
        if head.startswith(_GZIP):
            unzipped = gzip.GzipFile(fileobj=io.BufferedReader(raw), mode="rb")
            head = unzipped.read(_HEAD_BYTES)
            raw = _Rejoined(head, unzipped)
        for magic, what in _OTHER_FORMATS.items():
            if re.match(magic, head):
                raise FileError(f"{self.name} is {what}")
        marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        zeros = "".join("x" if byte else "0" for byte in head[:4])
        encoding = marked or encoding or _ZEROS.get(zeros, "utf-8")
        return io.TextIOWrapper(io.BufferedReader(raw), encoding, "surrogateescape", newline="")


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back. `peek` cannot promise that many from a pipe."""

    def __init__(self, head: bytes, rest: Any) -> None:
        self._head, self._rest = head, rest
        self.taken = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head[: len(buffer)] or self._rest.read1(len(buffer))
        self._head = self._head[len(data) :]
        buffer[: len(data)] = data
        self.taken += len(data)
        return len(data)


def _why_not_a_line(line: str) -> str:
    if "\0" in line:
        return (
            "there are zero bytes, so this is not CSV or JSON Lines; "
            "unpack it if it is an archive, or give --encoding utf-16-le if it is such text"
        )
    if JSON_ARRAY.match(line):
        return IS_JSON_ARRAY
    return f"a row may have {MAX_ROW_CHARACTERS:,} characters and this has more; put one on a line"


@contextmanager
def open_lines(path: str, *, rereadable: bool = False) -> Iterator[LineReader]:
    """`-` is standard input. To be `rereadable`, a pipe is first copied to a temporary file."""
    name = "standard input" if path == "-" else path
    with ExitStack() as stack:
        file: IO[bytes]
        if path == "-" and sys.stdin is None:
            raise SettingsError("standard input is closed; pipe a file in, or give its path")
        try:
            file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))  # noqa: PTH123
        except OSError as error:
            raise SettingsError(f"cannot read {name}: {error.strerror}; check the path") from None
        if rereadable and _size(file) is None:
            try:
                copy = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(file, copy)
                copy.seek(0)
            except OSError as error:
                raise FileError(
                    f"cannot keep a copy of {name}: {error.strerror}; give a file, or set TMPDIR"
                ) from None
            file = copy
        yield LineReader(name, file, _size(file))


def _size(file: IO[bytes]) -> int | None:
    try:
        status = os.fstat(file.fileno())
    except io.UnsupportedOperation:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None
