"""Measures the nesting of JSON without parsing it.

A parser fails at a depth that depends on how much stack is left. Measuring first gives a fixed
limit, so a record has the same outcome wherever it is decoded.
"""

import re

import numpy as np

JSON_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)  # it may be unterminated

_DEPTH_CHANGE = np.zeros(256, np.int8)  # by byte
_DEPTH_CHANGE[list(b"[{")] = 1
_DEPTH_CHANGE[list(b"]}")] = -1
_NOT_BRACKETS = bytes(np.flatnonzero(_DEPTH_CHANGE == 0).tolist())


def count_open_brackets(text: bytes) -> int:
    """Count `[` and `{`, including those in strings. This is a cheap upper bound on the depth."""
    return text.count(b"[") + text.count(b"{")


def nesting_depth(without_strings: bytes, max_brackets: int | None = None) -> int:
    """Return the greatest depth that the first `max_brackets` brackets reach.

    The caller must first remove every match of JSON_STRING, because a string may hold brackets.
    """
    brackets = without_strings.translate(None, _NOT_BRACKETS)[:max_brackets]
    return int(_DEPTH_CHANGE[np.frombuffer(brackets, np.uint8)].cumsum().max(initial=0))
