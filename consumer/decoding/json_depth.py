"""Measures JSON without parsing it, so that a limit does not depend on the stack that is left."""

import re

import numpy as np

JSON_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
_NOT_BRACKETS = bytes(np.flatnonzero(_STEPS == 0).tolist())


def count_open_brackets(text: bytes) -> int:
    return text.count(b"[") + text.count(b"{")


def nesting_depth(bare: bytes, most_brackets: int | None = None) -> int:
    """`bare` has had each STRING taken out."""
    brackets = bare.translate(None, _NOT_BRACKETS)[:most_brackets]
    return int(_STEPS[np.frombuffer(brackets, np.uint8)].cumsum().max(initial=0))
