"""Parses the QUERY words of `ksketch query`, like `top 20`, into a request's op and arguments."""

import os
import re
from collections.abc import Callable
from functools import partial

import click

from sketch_core import InputError
from sketch_core.worker_api import excerpt, parse_cidr, parse_ipv4

from ..query.protocol import OPS, Document, encode_key
from ..wording import unknown_choice

_INTEGER = re.compile(r"[+-]?[0-9]{1,40}")
_K = re.compile(r"[1-9][0-9]{0,8}")
_FRACTION = re.compile(r"[0-9]*\.?[0-9]+(e-?[0-9]+)?")


def parse_query(words: list[str], *, hex_keys: bool) -> tuple[str, Document]:
    """Return the op that the first word names, and the request fields that the other words give.

    Raises `click.UsageError` if the words are not a query.
    """
    if not words:
        raise click.UsageError(f"give a query, one of: {', '.join(OPS)}")
    name, *operands = words
    op = name.replace("-", "_")
    if op not in OPS:
        raise click.UsageError(unknown_choice("query", name, OPS))
    if op == "point":
        if not operands:
            raise click.UsageError("point needs at least one KEY")
        return op, {"keys": [parse_key(word, hex_keys=hex_keys) for word in operands]}
    if op in _PARSERS:
        return op, _PARSERS[op](operands)
    if operands:
        raise click.UsageError(f"{op} takes no arguments, but got {excerpt(operands[0])}")
    return op, {}


def parse_key(word: str, *, hex_keys: bool) -> object:
    """Return a key with exactly the bytes on the command line, or with --hex the decoded ones."""
    if not hex_keys:
        return encode_key(os.fsencode(word))
    try:
        return bytes.fromhex(word)
    except ValueError:
        raise click.UsageError(f"with --hex, {excerpt(word)} must be pairs of hex digits") from None


def _parse_range(words: list[str]) -> Document:
    """Parse any number of CIDR blocks, or one pair of integers or of IPv4 addresses."""
    ends: list[int] | list[str]
    try:
        if words and all("/" in word for word in words):
            for word in words:
                parse_cidr(word)  # only to validate it
            return {"ranges": words}
        if len(words) == 2 and all(_INTEGER.fullmatch(word) for word in words):
            low, high = map(int, words)
            ends = [low, high]
        elif len(words) == 2 and all(word.count(".") == 3 for word in words):
            low, high = map(parse_ipv4, words)
            ends = words
        else:
            raise click.UsageError(
                "range needs LOW and HIGH, as two integers or two IPv4 addresses, or CIDR blocks"
            )
    except InputError as error:
        raise click.UsageError(str(error)) from None
    if low > high:
        first, last = ends
        raise click.UsageError(f"the range {first}..{last} runs backwards; give LOW first")
    return {"ranges": [ends]}


def _parse_k(op: str, words: list[str]) -> Document:
    """Parse the optional length of the list of `top`, `movers` or `groups`."""
    text = " ".join(words)
    if words and not _K.fullmatch(text):
        hint = "" if op == "groups" else "; use --order to choose the largest or the smallest"
        raise click.UsageError(f"{op} takes one number above 0, like {op} 20{hint}")
    return {"k": int(text)} if words else {}


def _parse_quantiles(words: list[str]) -> Document:
    """Parse one or more numbers from 0 to 1."""
    usage = "quantile needs numbers from 0 to 1, like 0.5 0.99"
    if not words:
        raise click.UsageError(usage)
    for word in words:
        if not (_FRACTION.fullmatch(word) and float(word) <= 1):
            raise click.UsageError(f"{usage}, not {excerpt(word)}")
    return {"q": list(map(float, words))}


def _parse_inner_product(words: list[str]) -> Document:
    """Parse the name of the other sketch."""
    if len(words) != 1:
        raise click.UsageError("inner_product needs the name of one other sketch")
    return {"with": words[0]}


_PARSERS: dict[str, Callable[[list[str]], Document]] = {
    "range": _parse_range,
    "top": partial(_parse_k, "top"),
    "movers": partial(_parse_k, "movers"),
    "groups": partial(_parse_k, "groups"),
    "quantile": _parse_quantiles,
    "inner_product": _parse_inner_product,
}
