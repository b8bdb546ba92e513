"""Wording for messages, and keeping outside text harmless in terminals and logs."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from sketch_core.worker_api import excerpt

_MAX_LISTED = 12


def printable(text: str) -> str:
    """`text` with escape codes, line breaks and other invisible characters spelled out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def join_truncated(names: Sequence[str], most: int = _MAX_LISTED) -> str:
    """The first of them, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def did_you_mean(given: object, choices: Iterable[str]) -> str:
    """A clause that offers the nearest choice, or nothing if none is near."""
    near = get_close_matches(given[:250].lower(), choices, 1) if isinstance(given, str) else []
    return f"; did you mean {near[0]!r}?" if near else ""


def unknown_choice(what: str, given: object, choices: Iterable[str]) -> str:
    names = sorted(choices)
    listing = f"; use one of {', '.join(names)}" if len(names) <= _MAX_LISTED else ""
    shown = excerpt(given) if isinstance(given, str) else f"({excerpt(given)})"
    return f"unknown {what} {shown}{did_you_mean(given, names) or listing}"
