"""The expressions of --key, --delta, --filter and --each: a small subset of Python.

`parser` turns text into the nodes of `syntax`, and `evaluate` computes a node over columns of
field values, with the meaning that `operators` gives to each operator and function. Python's own
`eval` is never used, so an expression can reach nothing but the columns that it is given.
"""

from .parser import parse_expression

__all__ = ["parse_expression"]
