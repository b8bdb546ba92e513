"""Helpers that build messages, and that make untrusted text safe for terminals and logs."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from sketch_core.worker_api import excerpt

_MAX_LISTED = 12
_MAX_COMPARED_CHARACTERS = 250


def printable(text: str) -> str:
    """Escape terminal control codes, line breaks and other invisible characters."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def join_truncated(names: Sequence[str], limit: int = _MAX_LISTED) -> str:
    """Join the first `limit` names with commas, and say how many more there are."""
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def did_you_mean(given: object, choices: Iterable[str]) -> str:
    """Return a clause that suggests the closest choice, or "" if no choice is close."""
    if not isinstance(given, str):
        return ""
    closest = get_close_matches(given[:_MAX_COMPARED_CHARACTERS].lower(), choices, n=1)
    return f"; did you mean {closest[0]!r}?" if closest else ""


def unknown_choice(what: str, given: object, choices: Iterable[str]) -> str:
    """Build the message for a value that is not one of `choices`.

    It suggests the closest choice. If none is close, it lists the choices, provided they are few.
    """
    names = sorted(choices)
    listing = f"; use one of {', '.join(names)}" if len(names) <= _MAX_LISTED else ""
    shown = excerpt(given) if isinstance(given, str) else f"({excerpt(given)})"
    return f"unknown {what} {shown}{did_you_mean(given, names) or listing}"
