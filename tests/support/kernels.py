"""Sets the compiled kernel's results beside numpy's."""

import pytest

from ksketch.decoding import record_batch
from sketch_core import kernel
from sketch_core.kernel import numpy_kernel

from .requirements import require_compiled_kernel


def use_numpy_kernel(monkeypatch):
    for name in set(kernel.__all__) - {"COMPILED"}:
        monkeypatch.setattr(kernel, name, getattr(numpy_kernel, name))
    monkeypatch.setattr(record_batch, "COMPILED", False)


def on_both_kernels(work):
    require_compiled_kernel()
    compiled = work()
    with pytest.MonkeyPatch.context() as monkeypatch:
        use_numpy_kernel(monkeypatch)
        return compiled, work()


def outcomes(column):
    """Each entry's number or its fault, in a form that can be compared."""
    numbers, faults = column
    return [str(faults.get(index, number)) for index, number in enumerate(numbers.tolist())]
