"""A large buffer is reused, but never while a view of it exists."""

import numpy as np
import pytest

from ksketch.decoding.buffer_pool import allocate

SIZE = 300_000


def address(buffer):
    return np.frombuffer(buffer, np.uint8).ctypes.data


@pytest.mark.parametrize(
    "view_of", [lambda buffer: buffer[5:9], lambda buffer: np.frombuffer(buffer, "i4,i4")[2:]["f1"]]
)
def test_a_buffer_is_reused_only_after_its_last_view_has_gone(view_of):
    buffer = allocate(SIZE)
    first = address(buffer)
    view = view_of(buffer)
    del buffer
    other = allocate(SIZE)
    assert address(other) != first
    del view
    assert address(allocate(SIZE + 1)) == first


@pytest.mark.parametrize("size", [0, 1, 2**18, 2**18 + 1, 2**23, 2**23 + 1])
def test_a_buffer_has_the_size_that_was_asked_for(size):
    assert len(allocate(size)) == size
