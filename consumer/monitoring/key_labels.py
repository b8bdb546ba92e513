"""Turns the keys of a `top` reply into Prometheus labels that are printable, short and distinct.

The keys come from records, so they can be any bytes. Most are their own label. Any other key is
escaped and cut short, which could make it look like another key. So its label ends in a digest of
the key, and a key that only looks as if it ended in a digest gets a real one too.

A label depends on the key and the settings alone, so it is the same on every worker and at every
scrape. The exception is long keys that a reply cannot tell apart, which are numbered by rank.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence

from sketch_core.worker_api import format_key_parts

from ..query.protocol import Document
from ..settings.watched_keys import MAX_KEY_BYTES
from ..wording import printable

_DIGEST_DIGITS = 16
_ENDS_IN_DIGEST = re.compile(rf" #[0-9a-f]{{{_DIGEST_DIGITS}}}(-[0-9]+)?\Z")
_MAX_TEXT_BYTES = MAX_KEY_BYTES - 32  # leaves room for an ellipsis, the digest and a number


def label_top_keys(results: Sequence[Document], watched: Mapping[str, Document]) -> list[str]:
    """Return a different label for each result of a `top` reply.

    `watched` has the results of the watched keys, by label. Those keys keep their labels, except
    an empty one, and no other key is given one of them.
    """
    watched_labels = {_identity(result): label for label, result in watched.items()}
    taken = set(watched)
    labels = []
    for result in results:
        label = watched_labels.get(_identity(result))
        if not label:
            label = _unused_label(result, taken)
            taken.add(label)
        labels.append(label)
    return labels


def _unused_label(result: Document, taken: set[str]) -> str:
    """Return the key's own text if that can be a label, and otherwise a label with a digest."""
    text = _as_text(result["key"])
    is_whole = not isinstance(result["key"], dict) and "truncated" not in result
    if is_whole and _is_plain(text) and text not in taken:
        return text
    digest = hashlib.sha256(_identity(result).encode()).hexdigest()[:_DIGEST_DIGITS]
    first_choice = f"{_shorten(printable(text)) or '(empty)'} #{digest}"
    label = first_choice
    number = 1
    while label in taken:
        number += 1
        label = f"{first_choice}-{number}"
    return label


def _identity(result: Document) -> str:
    """Return ASCII text that differs for any two keys that a reply can tell apart."""
    return json.dumps([result["key"], "truncated" in result])


def _as_text(key: object) -> str:
    """Write a reply's key as people do. A byte that is not UTF-8 becomes an escape."""
    if isinstance(key, list):
        return format_key_parts(key)
    if isinstance(key, dict):
        return bytes.fromhex(key["hex"]).decode(errors="backslashreplace")
    return str(key)


def _is_plain(text: str) -> bool:
    """Tell whether the text can be a label as it is. Prometheus would drop an empty label."""
    fits = 0 < len(text.encode()) <= MAX_KEY_BYTES
    return fits and text.isprintable() and not _ENDS_IN_DIGEST.search(text)


def _shorten(text: str) -> str:
    """Cut long text at the end of a character, and mark the cut."""
    encoded = text.encode()
    if len(encoded) <= _MAX_TEXT_BYTES:
        return text
    return encoded[:_MAX_TEXT_BYTES].decode(errors="ignore") + "…"
