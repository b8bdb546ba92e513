"""Formats that call a user's function: the host's own, or another package's entry point.

The function receives a Record, and returns one of:

- None, to filter the record out;
- (key, delta) pairs, or a Counter;
- a dict, to which the field flags are applied as to a JSON document.

If it raises, the record is a bad record, except that RetriableError makes the record wait.
"""

from collections import Counter
from collections.abc import Callable, Iterable

from sketch_core.worker_api import excerpt

from ...errors import RetriableError, SettingsError
from ...record import Record
from ...settings.model import SketchSettings
from ...settings.record_format import installed_formats
from ..fields import FILTERED, ExtractedFields, SkipReason, Update, extract_each_record
from ..record_batch import RecordBatch, RefetchRequiredError, UnreadableHeaders, record_at
from .field_extractor import FieldExtractor

_MAX_ERROR_LENGTH = 200


def load_format(name: str) -> Callable[[Record], object]:
    """Import the function that an installed package registers as the format `name`."""
    entries = {entry.value: entry for entry in installed_formats().select(name=name)}
    if len(entries) > 1:
        raise SettingsError(
            f"format {name!r} is installed as {' and as '.join(sorted(entries))}; uninstall one"
        )
    (entry,) = entries.values()
    try:
        function: Callable[[Record], object] = entry.load()
    except Exception as error:  # noqa: BLE001 - importing runs that package's code
        problem = f"cannot load format {name!r} from {entry.value}: {_format_error(error)}"
        raise SettingsError(f"{problem}; fix or reinstall its package") from None
    if not callable(function):
        raise SettingsError(f"format {name!r} names {entry.value}, which is not a function")
    return function


class FunctionFormat:
    """A format that calls a user's function once for each record."""

    def __init__(self, settings: SketchSettings, function: Callable[[Record], object]) -> None:
        self._function = function
        self._extractor = FieldExtractor(settings, json=False)
        self._time_field = settings.time_field

    def __call__(self, batch: RecordBatch, decoded_keys: list[object]) -> ExtractedFields:
        """Call the function on each record, with the record's key as it was sent.

        `decoded_keys` are the same keys after --key-format, for field flags that name kafka:key.
        """

        def read_record(index: int) -> list[Update] | SkipReason:
            """Call the function on one record, and turn its result into updates."""
            record = record_at(batch, index)
            try:
                result = self._function(record)
                if isinstance(result, Counter):
                    return self._read_pairs(result.items())
                if not (result is None or isinstance(result, dict)):
                    return self._read_pairs(result)  # inside the try, as a generator runs only now
            except RetriableError:
                raise
            except Exception as error:  # noqa: BLE001 - it is the record's fault or the function's
                problem = f"the function failed on it: {_format_error(error)}"
                return SkipReason("function_failed", problem)
            finally:
                if isinstance(record.headers, UnreadableHeaders) and record.headers.used:
                    raise RefetchRequiredError  # even if the function caught the first one
            if result is None:
                return FILTERED
            return self._extractor.updates(result, decoded_keys[index])

        return extract_each_record(batch, read_record)

    def _read_pairs(self, result: object) -> list[Update] | SkipReason:
        """Return the updates for the function's pairs, unless --time-field needs a time too."""
        updates = _pairs_to_updates(result)
        if updates and self._time_field is not None:
            remedy = f"have it return a dict with {self._time_field!r}, or leave out --time-field"
            return SkipReason("bad_time", f"the function gave pairs, which have no time; {remedy}")
        return updates


def _pairs_to_updates(result: object) -> list[Update]:
    """Convert (key, delta) pairs to updates. Raise TypeError for anything else."""
    updates: list[Update] = []
    pairs = result if isinstance(result, Iterable) else [result]
    for pair in pairs:
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"it gave {excerpt(pair)}, not a pair; return [(key, delta), ...]")
        key, delta = pair
        updates.append((key, delta, 0, None, False))
    return updates


def _format_error(error: Exception) -> str:
    return repr(error)[:_MAX_ERROR_LENGTH]
