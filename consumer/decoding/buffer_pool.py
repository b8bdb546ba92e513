"""Large buffers that are reused once nothing refers to them.

malloc often returns a large buffer's pages to the kernel when it is freed. The page faults of the
next buffer then cost more than parsing the records that fill it.
"""

import weakref
from collections import deque

import numpy as np

_SIZES = [2**power for power in range(18, 24)]  # from 256 KiB to 8 MiB
_MAX_IDLE_BYTES = 16 * 2**20  # of each size

# Any thread may free a buffer. A deque's `append` and `pop` need no lock.
_idle: dict[int, deque[memoryview]] = {
    size: deque(maxlen=_MAX_IDLE_BYTES // size) for size in _SIZES
}


def allocate(size: int) -> memoryview:
    """Return a writable buffer of this many bytes, with arbitrary content.

    It is not reused while any view of it exists. A new one takes memory only as it is written.
    """
    block_size = 1 << (size - 1).bit_length()
    idle = _idle.get(block_size)
    if idle is None:
        return np.empty(size, np.uint8).data
    try:
        block = idle.pop()
    except IndexError:
        block = np.empty(block_size, np.uint8).data
    # Every view of the result keeps this array alive.
    array = np.frombuffer(block, np.uint8, size)
    weakref.finalize(array, idle.append, block)
    return array.data
