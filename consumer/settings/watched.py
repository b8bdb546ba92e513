"""The keys and ranges whose totals a sketch exports as metrics."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

from sketch_core import InputError, RangeSketch
from sketch_core.worker_api import (
    SketchPair,
    domain_keys,
    excerpt,
    key_bytes,
    key_from_hash,
    parse_ipv4,
    to_int64,
)

from ..errors import SettingsError
from ..text import printable
from .values import parse_address_range, parse_range

MAX_WATCHED = 100  # keys, and as many ranges: each is three series on every worker
MAX_KEY_BYTES = 256

_Asked = TypeVar("_Asked")


class Watched(NamedTuple):
    """By its label, each as a request would give it."""

    keys: Mapping[str, bytes | int]
    ranges: Mapping[str, tuple[int, int]]


def read_watched(keys: Sequence[str | int], ranges: Sequence[str], held: SketchPair) -> Watched:
    for flag, listed in ("--watch-key", keys), ("--watch-range", ranges):
        if len(listed) > MAX_WATCHED:
            raise SettingsError(
                f"{flag} is given {len(listed):,} times and the limit is {MAX_WATCHED}; "
                "ask for the rest with `ksketch query`"
            )
    return Watched(
        _by_label("--watch-key", [_key(key, held) for key in keys]),
        _by_label("--watch-range", [_range(text, held.ranges) for text in ranges]),
    )


def _by_label(flag: str, labelled: list[tuple[str, _Asked]]) -> dict[str, _Asked]:
    """Prometheus would drop one of two series with the same labels."""
    labels = [label for label, _ in labelled]
    for label in labels:
        if labels.count(label) > 1:
            raise SettingsError(f"{flag} {excerpt(label)} is listed twice; list it once")
    return dict(labelled)


def _key(key: str | int, held: SketchPair) -> tuple[str, bytes | int]:
    key_type = held.points.key_type
    if key_type == "text":
        return _text_key(key)
    try:
        code = parse_ipv4(key) if key_type == "ipv4" else to_int64(key)
    except InputError:
        wanted = "an address like 10.0.0.1" if key_type == "ipv4" else "a 64-bit integer"
        hint = "; a block or a range goes in --watch-range" * any(c in str(key) for c in "/:")
        raise SettingsError(
            f"with --key-type {key_type}, --watch-key must be {wanted}, not {excerpt(key)}{hint}"
        ) from None
    _check_reach(f"--watch-key {excerpt(key)}", code, code, held.ranges)
    return str(key_from_hash(code, key_type)), code


def _text_key(key: str | int) -> tuple[str, bytes]:
    try:
        raw = key_bytes(key)
    except InputError:
        raw = None
    if raw is None or len(raw) > MAX_KEY_BYTES:
        raise SettingsError(
            f"--watch-key {excerpt(key)} becomes a label, so it must be UTF-8 of up to "
            f"{MAX_KEY_BYTES} bytes; ask for it with `ksketch query`"
        )
    return printable(raw.decode()), raw


def _range(text: str, ranges: RangeSketch | None) -> tuple[str, tuple[int, int]]:
    if ranges is None:
        raise SettingsError(
            "--watch-range needs a sketch with ranges; add --key-type int --range LOW:HIGH, "
            "or --key-type ipv4"
        )
    try:
        ends = (parse_address_range if ranges.key_type == "ipv4" else parse_range)(text)
    except SettingsError as error:
        raise SettingsError(f"in --watch-range, {error}") from None
    _check_reach(f"--watch-range {excerpt(text)}", *ends, ranges)
    return "".join(text.split()), ends


def _check_reach(what: str, low: int, high: int, ranges: RangeSketch | None) -> None:
    if ranges is not None and (high < ranges.low or low > ranges.high):
        first, last = domain_keys(ranges)
        raise SettingsError(
            f"{what} lies outside --range {first}:{last}, so its total is always 0; leave it out"
        )
