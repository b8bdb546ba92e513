"""Every refusal. An operation that raises one of these has changed nothing.

Quoting outside values in messages.
"""


class SketchError(ValueError):
    """The base of every error that sketch_core raises."""


class ParameterError(SketchError):
    """No sketch can be built with these parameters."""


class InputError(SketchError):
    """A key, delta or range cannot be read. `reason` is a short, fixed name for the cause."""

    def __init__(self, message: str, reason: str = "bad_input") -> None:
        super().__init__(message)
        self.reason = reason


class CounterOverflowError(SketchError, OverflowError):
    """The result would not fit in 64-bit counters."""


class MismatchError(SketchError):
    """Two sketches differ in a parameter, so their counters cannot be combined."""


class EstimatorError(SketchError):
    """The estimator is unknown, or this sketch or its stream cannot support the question."""


class SnapshotError(SketchError):
    """The bytes are not a whole, undamaged snapshot of the expected kind."""


class SnapshotVersionError(SnapshotError):
    """The snapshot is intact, but a newer release wrote it."""


_EXCERPT_LENGTH = 60


def excerpt(value: object) -> str:
    """A short, printable form of a value from outside, for an error message."""
    if isinstance(value, list | tuple | dict):
        return "an object" if isinstance(value, dict) else "an array"
    if isinstance(value, int) and value.bit_length() > 128:
        return f"a {value.bit_length()}-bit integer"
    if isinstance(value, str | bytes):
        ellipsis = "..." if len(value) > _EXCERPT_LENGTH else ""
        return repr(value[:_EXCERPT_LENGTH]).removeprefix("b") + ellipsis
    return repr(value)[:_EXCERPT_LENGTH]
