"""Chooses the compiled kernel where it was built, unless KSKETCH_KERNEL=numpy."""

import os
from importlib.util import find_spec

COMPILED = (
    os.environ.get("KSKETCH_KERNEL") != "numpy" and find_spec("sketch_core._native") is not None
)

if COMPILED:
    from .. import _native as _loops
else:
    from . import numpy_kernel as _loops  # type: ignore[no-redef]

combine = _loops.combine
cut_texts = _loops.cut_texts
hash_texts = _loops.hash_texts
pack_texts = _loops.pack_texts
parse_addresses = _loops.parse_addresses
parse_numbers = _loops.parse_numbers
sample = _loops.sample
scatter = _loops.scatter
scatter_and_watch = _loops.scatter_and_watch
scatter_exact = _loops.scatter_exact
sum_by_sign = _loops.sum_by_sign

__all__ = [
    "COMPILED",
    "combine",
    "cut_texts",
    "hash_texts",
    "pack_texts",
    "parse_addresses",
    "parse_numbers",
    "sample",
    "scatter",
    "scatter_and_watch",
    "scatter_exact",
    "sum_by_sign",
]
