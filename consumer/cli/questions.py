"""From the words of a question on the command line to a request's op and arguments."""

import os
import re
from collections.abc import Callable
from functools import partial

import click
from click.shell_completion import CompletionItem

from sketch_core import InputError
from sketch_core.addresses import parse_cidr, parse_ipv4
from sketch_core.excerpts import excerpt

from ..control.requests import OPS
from ..control.wire import Document
from ..text import unknown_choice
from .completers import starting_with


def read_question(words: list[str], *, hex_keys: bool) -> tuple[str, Document]:
    if not words:
        raise click.UsageError(f"ask a question: {', '.join(OPS)}")
    op, rest = words[0].replace("-", "_"), words[1:]
    if op not in OPS:
        raise click.UsageError(unknown_choice("question", words[0], OPS))
    if op == "point":
        if not rest:
            raise click.UsageError("point needs at least one KEY")
        return op, {"keys": [_key(word, hex_keys=hex_keys) for word in rest]}
    if op in _READERS:
        return op, _READERS[op](rest)
    if rest:
        raise click.UsageError(f"{op} takes no arguments, and got {excerpt(rest[0])}")
    return op, {}


def complete_question(
    context: click.Context, _: click.Parameter, typed: str
) -> list[CompletionItem]:
    """Only the first word: the rest are the user's keys and numbers."""
    return [] if context.params.get("question") else starting_with(typed, OPS)


def _key(word: str, *, hex_keys: bool) -> bytes:
    try:
        return bytes.fromhex(word) if hex_keys else os.fsencode(word)
    except ValueError:
        raise click.UsageError(f"with --hex, {excerpt(word)} must be pairs of hex digits") from None


def _range(words: list[str]) -> Document:
    ends: list[int] | list[str] = words
    try:
        if words and all("/" in word for word in words):
            for word in words:
                parse_cidr(word)
            return {"ranges": words}
        if len(words) == 2 and all(re.fullmatch(r"[+-]?[0-9]{1,40}", word) for word in words):
            low, high = ends = [int(word) for word in words]
        elif len(words) == 2 and all(word.count(".") == 3 for word in words):
            low, high = map(parse_ipv4, words)
        else:
            raise click.UsageError(
                "range needs two integers, LOW and HIGH; or two addresses, or CIDR blocks"
            )
    except InputError as error:
        raise click.UsageError(str(error)) from None
    if low > high:
        raise click.UsageError(f"the range {ends[0]}..{ends[1]} runs backwards; give LOW first")
    return {"ranges": [ends]}


def _top(words: list[str], op: str = "top") -> Document:
    if not re.fullmatch(r"([1-9][0-9]{0,8})?", " ".join(words)):
        raise click.UsageError(
            f"{op} takes one number above 0, like {op} 20; --order picks the end"
        )
    return {"k": int(words[0])} if words else {}


def _quantile(words: list[str]) -> Document:
    for word in words or [""]:
        if not (re.fullmatch(r"[0-9]*\.?[0-9]+(e-?[0-9]+)?", word) and float(word) <= 1):
            found = f", not {excerpt(word)}" if words else ""
            raise click.UsageError(f"quantile needs numbers from 0 to 1, like 0.5 0.99{found}")
    return {"q": list(map(float, words))}


def _inner_product(words: list[str]) -> Document:
    if len(words) != 1:
        raise click.UsageError("inner_product needs the name of one other sketch")
    return {"with": words[0]}


_READERS: dict[str, Callable[[list[str]], Document]] = {
    "range": _range,
    "top": _top,
    "movers": partial(_top, op="movers"),
    "quantile": _quantile,
    "inner_product": _inner_product,
}
