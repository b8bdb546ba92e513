"""Matching the names of columns and fields, and saying which there are."""

import unicodedata
from collections.abc import Iterable, Sequence

from sketch_core.worker_api import excerpt

from ...errors import SettingsError
from ...text import join_truncated
from .line_reader import NOT_UTF8, UNDECODED
from .read_options import ReadOptions

_MAX_LISTED = 24


def fold(name: str) -> str:
    """'Unit price' and 'UNIT_PRICE' are one name."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The places of the names that are spelled so, or else of those that fold to the same."""
    folded = fold(wanted)
    exact = [place for place, name in enumerate(names) if name == wanted]
    return exact or [place for place, name in enumerate(names) if fold(name) == folded]


def listing(names: Iterable[str]) -> str:
    return join_truncated([excerpt(name) for name in names], _MAX_LISTED) or "none"


def not_found(
    file: str, noun: str, names: Sequence[str], choices: ReadOptions, absent: str | None
) -> SettingsError:
    """`absent` is a name that the user gave and the file lacks."""
    wanted = "the key" if choices.count else "the key and the delta"
    problem = f"cannot tell which {noun}s are {wanted}"
    if absent is not None:
        problem = f"there is no {noun} {excerpt(absent)}"
    remedy = "choose with --key-field" + ("" if choices.count else ", and --delta-field or --count")
    if any(map(UNDECODED.search, names)):
        remedy = NOT_UTF8
    return SettingsError(f"{file}: {problem}. The {noun}s are {listing(names)}; {remedy}")
