"""Chooses the compiled kernel where it was built, unless KSKETCH_KERNEL=numpy."""

import os
from importlib.util import find_spec

COMPILED = (
    os.environ.get("KSKETCH_KERNEL") != "numpy" and find_spec("._native", __package__) is not None
)

if COMPILED:
    from ._native import hash_texts, parse_numbers, scatter, scatter_exact, sum_by_sign
else:
    from .numpy_kernel import hash_texts, parse_numbers, scatter, scatter_exact, sum_by_sign

__all__ = ["COMPILED", "hash_texts", "parse_numbers", "scatter", "scatter_exact", "sum_by_sign"]
