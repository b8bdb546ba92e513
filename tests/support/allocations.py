"""A bound on the peak of the memory that a block allocates."""

import tracemalloc
from contextlib import contextmanager
from importlib import import_module

# numpy imports these at their first use, which would add over a megabyte to the first test.
import_module("numpy.ma")
import_module("numpy.random")


@contextmanager
def allocating_under(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()
