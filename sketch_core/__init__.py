"""Count-Min sketches for signed streams: the mathematics and the snapshot bytes.

Nothing here does I/O or reads a clock. The names below are the public interface;
the submodules are not.
"""

from .errors import (
    CounterMemoryError,
    CounterOverflowError,
    EstimatorError,
    InputError,
    MismatchError,
    ParameterError,
    SketchError,
    SnapshotError,
    SnapshotVersionError,
)
from .estimation.estimators import Estimate
from .range_sketch import RangeSketch
from .sketch import Audit, Sketch
from .tracked.ranking import Ranking

__all__ = [
    "Audit",
    "CounterMemoryError",
    "CounterOverflowError",
    "Estimate",
    "EstimatorError",
    "InputError",
    "MismatchError",
    "ParameterError",
    "RangeSketch",
    "Ranking",
    "Sketch",
    "SketchError",
    "SnapshotError",
    "SnapshotVersionError",
]
