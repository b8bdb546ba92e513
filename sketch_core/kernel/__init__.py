"""The hot loops: compiled C where it was built, or numpy if it was not or KSKETCH_KERNEL=numpy.

numpy_kernel.py and numpy_cells.py document each function. Call them as `kernel.name(...)`, and do
not import them by name: tests replace these attributes to run the same code on the other kernel.
"""

import os
from importlib.util import find_spec

COMPILED = (
    os.environ.get("KSKETCH_KERNEL") != "numpy" and find_spec(".._native", __package__) is not None
)

if COMPILED:
    from .. import _native as _loops
else:
    from . import numpy_kernel as _loops  # type: ignore[no-redef]

add_cells = _loops.add_cells
combine = _loops.combine
find_candidates = _loops.find_candidates
hash_text_keys = _loops.hash_text_keys
measure = _loops.measure
pack_raw_keys = _loops.pack_raw_keys
parse_addresses = _loops.parse_addresses
parse_numbers = _loops.parse_numbers
pick_raw_keys = _loops.pick_raw_keys
read_cells = _loops.read_cells
sum_by_sign = _loops.sum_by_sign
unpack_raw_keys = _loops.unpack_raw_keys
update = _loops.update
update_and_track = _loops.update_and_track
update_sample = _loops.update_sample

__all__ = [
    "COMPILED",
    "add_cells",
    "combine",
    "find_candidates",
    "hash_text_keys",
    "measure",
    "pack_raw_keys",
    "parse_addresses",
    "parse_numbers",
    "pick_raw_keys",
    "read_cells",
    "sum_by_sign",
    "unpack_raw_keys",
    "update",
    "update_and_track",
    "update_sample",
]
