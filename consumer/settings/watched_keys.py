"""Parses and checks the `--watch-` settings: the keys and ranges whose totals become metrics."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from sketch_core import InputError, RangeSketch
from sketch_core.worker_api import (
    SketchPair,
    WindowSpec,
    canonical_ip,
    domain_keys,
    excerpt,
    format_key_parts,
    join_key_parts,
    key_bytes,
    key_from_hash,
    parse_ipv4,
    parse_json_array,
    parse_key_parts,
    to_int64,
)

from ..errors import SettingsError
from ..wording import printable
from .values import parse_address_range, parse_range

# The limit for keys, for ranges, and for each top list. Each adds three series on every worker.
MAX_WATCHED = 100
MAX_KEY_BYTES = 256

# A key as the settings give it. A composite key is its parts, or their JSON array as text.
WatchKey: TypeAlias = str | int | tuple[str | int, ...]
_QueryKey: TypeAlias = bytes | int | str | list[bytes]
_Item = TypeVar("_Item")


class Watched(NamedTuple):
    """What a sketch exports. Keys and ranges are by label, in the form that a query takes."""

    keys: Mapping[str, _QueryKey]
    ranges: Mapping[str, tuple[int, int]]
    top: int | None = None  # how many keys to list at each end of the ranking
    last_ms: int | None = None  # the span that all of them cover; None is all time


def parse_watched(
    keys: Sequence[WatchKey], ranges: Sequence[str], sketch_pair: SketchPair, key_parts: int = 1
) -> Watched:
    """Parse the keys and ranges, and check them against the sketch's key type and domain."""
    _check_count("--watch-key", keys)
    _check_count("--watch-range", ranges)
    return Watched(
        _by_label("--watch-key", [_parse_key(key, sketch_pair, key_parts) for key in keys]),
        _by_label("--watch-range", [_parse_key_range(text, sketch_pair.ranges) for text in ranges]),
    )


def check_watch_top(count: int | None, sketch_pair: SketchPair) -> None:
    """Check that the sketch can rank as many keys as --watch-top asks for."""
    if count is None:
        return
    if not 1 <= count <= MAX_WATCHED:
        raise SettingsError(
            f"--watch-top must be from 1 to {MAX_WATCHED}, not {count}; "
            "use `ksketch query top` for a longer list"
        )
    if count > sketch_pair.points.candidates:
        raise SettingsError(
            f"--watch-top {count} needs at least {count} candidates; raise --candidates"
        )


def check_watch_last(length_ms: int | None, window: WindowSpec | None) -> None:
    """Check that the time buckets can cover the span of --watch-last."""
    if length_ms is None:
        return
    if window is None:
        raise SettingsError("--watch-last needs time buckets; add a window, like --window 1m")
    bucket_count = -(-length_ms // window.length_ms) + 1  # the newest bucket is still filling
    if bucket_count > window.keep:
        raise SettingsError(
            f"--watch-last covers up to {bucket_count:,} time buckets, and the sketch keeps "
            f"{window.keep:,}; raise --keep, or shorten the span"
        )


def _check_count(flag: str, values: Sequence[object]) -> None:
    if len(values) > MAX_WATCHED:
        raise SettingsError(
            f"{flag} is given {len(values):,} times and the limit is {MAX_WATCHED}; "
            "use `ksketch query` for the rest"
        )


def _by_label(flag: str, labelled: list[tuple[str, _Item]]) -> dict[str, _Item]:
    """Index the items by label. Reject a repeated label: Prometheus would drop one series."""
    labels = [label for label, _ in labelled]
    for label in labels:
        if labels.count(label) > 1:
            raise SettingsError(f"{flag} {excerpt(label)} is listed twice; list it once")
    return dict(labelled)


def _parse_key(key: WatchKey, sketch_pair: SketchPair, key_parts: int) -> tuple[str, _QueryKey]:
    """Return a watched key's label, and the key as a query takes it."""
    if key_parts > 1:
        return _parse_composite_key(key, key_parts)
    if isinstance(key, list | tuple):
        raise SettingsError(
            "this sketch's keys have one part, so a watched key is not an array; "
            'list the keys themselves, like watch_keys = ["sku-7", "sku-8"]'
        )
    key_type = sketch_pair.points.key_type
    if key_type == "ip":
        return _parse_ip_key(key)
    if key_type == "text":
        return _parse_text_key(key)
    try:
        number = parse_ipv4(key) if key_type == "ipv4" else to_int64(key)
    except InputError:
        expected = "an address like 10.0.0.1" if key_type == "ipv4" else "a 64-bit integer"
        looks_like_range = "/" in str(key) or ":" in str(key)
        hint = "; a block or a range goes in --watch-range" if looks_like_range else ""
        raise SettingsError(
            f"with --key-type {key_type}, --watch-key must be {expected}, not {excerpt(key)}{hint}"
        ) from None
    _check_overlaps_domain(f"--watch-key {excerpt(key)}", number, number, sketch_pair.ranges)
    return str(key_from_hash(number, key_type)), number


def _parse_text_key(key: str | int) -> tuple[str, bytes]:
    """Return a text key's label and its bytes."""
    try:
        raw_key = key_bytes(key)
    except InputError:
        raw_key = None
    if raw_key is None or len(raw_key) > MAX_KEY_BYTES:
        raise SettingsError(
            f"--watch-key {excerpt(key)} becomes a label, so it must be UTF-8 of up to "
            f"{MAX_KEY_BYTES} bytes; use `ksketch query` for this key"
        )
    return printable(raw_key.decode()), raw_key


def _parse_ip_key(key: str | int) -> tuple[str, str]:
    """Return an address's canonical text, as both its label and its key."""
    try:
        address = canonical_ip(key)
    except InputError as error:
        raise SettingsError(f"with --key-type ip, --watch-key {error}") from None
    return address, address


def _parse_composite_key(key: WatchKey, key_parts: int) -> tuple[str, list[bytes]]:
    """Return a composite key's label, which is a JSON array of text, and its parts."""
    try:
        parts = parse_key_parts(parse_json_array(key) or key, key_parts)
    except InputError as error:
        raise SettingsError(f"in --watch-key, {error}") from None
    label = format_key_parts([part.decode() for part in parts])
    if len(join_key_parts(parts)) > MAX_KEY_BYTES:
        raise SettingsError(
            f"--watch-key {excerpt(label)} becomes a label, so its parts together must have up to "
            f"{MAX_KEY_BYTES} bytes; use `ksketch query` for this key"
        )
    return label, parts


def _parse_key_range(text: str, range_sketch: RangeSketch | None) -> tuple[str, tuple[int, int]]:
    """Return a watched range's label, which is its text without white space, and its two ends."""
    if range_sketch is None:
        raise SettingsError(
            "--watch-range needs a sketch with ranges; add --key-type int --range LOW:HIGH, "
            "or --key-type ipv4"
        )
    parse = parse_address_range if range_sketch.key_type == "ipv4" else parse_range
    try:
        low, high = parse(text)
    except SettingsError as error:
        raise SettingsError(f"in --watch-range, {error}") from None
    _check_overlaps_domain(f"--watch-range {excerpt(text)}", low, high, range_sketch)
    return "".join(text.split()), (low, high)


def _check_overlaps_domain(
    what: str, low: int, high: int, range_sketch: RangeSketch | None
) -> None:
    """Reject the keys from `low` to `high` if all of them lie outside the sketch's `--range`."""
    if range_sketch is not None and (high < range_sketch.low or low > range_sketch.high):
        first, last = domain_keys(range_sketch)
        raise SettingsError(
            f"{what} lies outside --range {first}:{last}, so its total is always 0; leave it out"
        )
