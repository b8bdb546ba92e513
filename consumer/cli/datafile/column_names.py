"""Finds a CSV column or a JSON field by name, and builds the error for one that is not found."""

import unicodedata
from collections.abc import Iterable, Sequence

from sketch_core.worker_api import excerpt

from ...errors import SettingsError
from ...wording import join_truncated
from .line_reader import ENCODING_REMEDY, UNDECODED_BYTE
from .read_options import ReadOptions

_MAX_LISTED = 24


def matching_indices(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the indices of the names that equal `wanted`, or else of those that loosely match."""
    exact = [index for index, name in enumerate(names) if name == wanted]
    if exact:
        return exact
    normalized = _normalize(wanted)
    return [index for index, name in enumerate(names) if _normalize(name) == normalized]


def _normalize(name: str) -> str:
    """Remove differences of case, spacing and Unicode form: 'Unit price' matches 'UNIT_PRICE'."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def format_names(names: Iterable[str]) -> str:
    """Format names as a quoted, shortened list for a message."""
    return join_truncated([excerpt(name) for name in names], _MAX_LISTED) or "none"


def describe_roles(key: str, delta: str, time: str | None) -> str:
    """Tell the user which columns or fields are read, given the description of each."""
    if time is None:
        return f"the key is {key} and the delta is {delta}"
    return f"the key is {key}, the delta is {delta} and the time is {time}"


def not_found_error(
    file: str, noun: str, names: Sequence[str], options: ReadOptions, missing_name: str | None
) -> SettingsError:
    """Build the error for a key or a delta that cannot be found among the file's `names`.

    `noun` is "column" or "field". `missing_name` is the name that the user gave and the file does
    not have. It is None if no given name is at fault, and the choice could not be guessed.
    """
    if missing_name is not None:
        problem = f"there is no {noun} {excerpt(missing_name)}"
    elif options.count:
        problem = f"cannot tell which {noun}s are the key"
    else:
        problem = f"cannot tell which {noun}s are the key and the delta"

    if any(UNDECODED_BYTE.search(name) for name in names):
        remedy = ENCODING_REMEDY
    elif missing_name is not None and missing_name == options.time_field:
        remedy = "choose with --time-field"
    elif options.has_expressions:
        remedy = "choose with --key and --delta, and put text in quotes, like side == 'BUY'"
    elif options.count:
        remedy = "choose with --key-field"
    else:
        remedy = "choose with --key-field, and --delta-field or --count"
    return SettingsError(f"{file}: {problem}. The {noun}s are {format_names(names)}; {remedy}")
