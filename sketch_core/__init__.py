"""Count-Min sketches for signed streams: the mathematics and the snapshot bytes.

Nothing here does I/O or reads a clock. The names below are the public interface;
the submodules are not.
"""

from .errors import (
    CounterOverflowError,
    EstimatorError,
    InputError,
    MismatchError,
    ParameterError,
    SketchError,
    SnapshotError,
    SnapshotVersionError,
)
from .estimators import Estimate
from .range_sketch import RangeSketch
from .sketch import Sketch

__all__ = [
    "CounterOverflowError",
    "Estimate",
    "EstimatorError",
    "InputError",
    "MismatchError",
    "ParameterError",
    "RangeSketch",
    "Sketch",
    "SketchError",
    "SnapshotError",
    "SnapshotVersionError",
]
