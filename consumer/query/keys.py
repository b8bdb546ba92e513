"""Reads the keys of a request, and writes the keys of a reply.

A key is text, an integer, or {"hex": ...} for bytes that are not UTF-8. A composite key is an array
of those. A request can also give that array as JSON text, as a command line has to. Only the sketch
tells such text from a plain key that begins with a bracket, so the worker reads it, not the client.
"""

from typing import Any

from sketch_core import InputError, Sketch
from sketch_core.worker_api import (
    canonical_ip,
    join_key_parts,
    key_bytes,
    key_from_hash,
    parse_json_array,
    parse_key_parts,
    split_key_parts,
    to_int64_array,
)

from .protocol import decode_key, encode_key


def read_keys(keys: list[Any], key_parts: int, *, has_groups: bool) -> list[object]:
    """Return a request's keys as the sketch takes them. Raise InputError for the wrong form."""
    sketch_keys = []
    for index, key in enumerate(keys):
        try:
            sketch_keys.append(_read_key(key, key_parts))
        except InputError as error:
            hint = "; the first part is the group" if has_groups else ""
            raise InputError(f"keys[{index}]: {error}{hint}") from None
    return sketch_keys


def write_queried_keys(keys: list[object], points: Sketch, key_parts: int) -> list[object]:
    """Return valid keys from `read_keys` as a reply has them, each in its canonical spelling."""
    if points.key_type == "text":
        return [write_key(key_bytes(key), key_parts) for key in keys]
    if points.key_type == "ip":
        return [canonical_ip(key) for key in keys]
    key_hashes = to_int64_array(keys, points.key_type, "keys")
    return [key_from_hash(key_hash, points.key_type) for key_hash in key_hashes.tolist()]


def write_key(key: int | str | bytes, key_parts: int) -> object:
    """Return a sketch's key as a reply has it. A part that truncation has cut off is None."""
    if key_parts == 1:
        return encode_key(key) if isinstance(key, bytes) else key
    parts = [encode_key(part) for part in split_key_parts(key_bytes(key))]
    return parts + [None] * (key_parts - len(parts))


def _read_key(key: object, key_parts: int) -> object:
    if key_parts == 1:
        if isinstance(key, list | tuple):
            raise InputError(
                "this sketch's keys have one part, so a key is not an array; "
                'list the keys themselves, like "keys": ["sku-7", "sku-8"]'
            )
        return decode_key(key)
    parts = parse_json_array(key) or key
    if isinstance(parts, list | tuple):
        parts = [decode_key(part) for part in parts]
    return join_key_parts(parse_key_parts(parts, key_parts))
