"""The errors that sketch_core raises. An operation that raises one has changed nothing."""

_EXCERPT_LENGTH = 60


class SketchError(ValueError):
    """The base of every error that sketch_core raises."""


class ParameterError(SketchError):
    """No sketch can be built with these parameters, or a confidence is not between 0 and 1."""


class InputError(SketchError):
    """A key, delta or range cannot be read. `reason` is a short, fixed name for the cause."""

    def __init__(self, message: str, reason: str = "bad_input") -> None:
        super().__init__(message)
        self.reason = reason


class CounterOverflowError(SketchError, OverflowError):
    """The result would not fit in 64-bit counters."""


class CounterMemoryError(SketchError, MemoryError):
    """The counters had to grow, and could not get the memory."""


class MismatchError(SketchError):
    """Two sketches differ in a parameter, so their counters cannot be combined."""


class EstimatorError(SketchError):
    """The estimator is unknown, or this sketch or its stream cannot support the query."""


class SnapshotError(SketchError):
    """The bytes are not a whole, undamaged snapshot of the expected kind."""


class SnapshotVersionError(SnapshotError):
    """The snapshot is intact, but a newer release wrote it."""


# These four are not exported. A caller catches each as its exported base, or as a TypeError.


class ParameterTypeError(ParameterError, TypeError):
    """A parameter has a type that cannot be used."""


class InputTypeError(InputError, TypeError):
    """A key, delta or other input has a type that cannot be used."""


class EstimatorTypeError(EstimatorError, TypeError):
    """The estimator's name is not a string."""


class SnapshotTypeError(SnapshotError, TypeError):
    """The snapshot is not bytes."""


def excerpt(value: object) -> str:
    """Format an untrusted value as short, printable text for an error message."""
    if isinstance(value, dict):
        return "an object"
    if isinstance(value, list | tuple):
        return "an array"
    if isinstance(value, int) and value.bit_length() > 128:
        return f"a {value.bit_length()}-bit integer"
    if isinstance(value, str | bytes):
        ellipsis = "..." if len(value) > _EXCERPT_LENGTH else ""
        return repr(value[:_EXCERPT_LENGTH]).removeprefix("b") + ellipsis
    try:
        return repr(value)[:_EXCERPT_LENGTH]
    except ValueError:  # the value holds an integer with more digits than Python will print
        return f"a {type(value).__name__}"
