"""Formats that are someone else's function: a host's own, or another package's entry point."""

from collections import Counter
from collections.abc import Callable, Iterable

from sketch_core.worker_api import excerpt

from ...errors import RetriableError, SettingsError
from ...kafka_types import Record
from ...settings.model import SketchSettings
from ...settings.record_format import installed_formats
from ..fields import FILTERED, ExtractedFields, SkipReason, Update, extract_each_record
from ..record_batch import RecordBatch, RefetchRequiredError, UnreadableHeaders, record_at
from .field_extractor import FieldExtractor

_MAX_CAUSE_LENGTH = 200


def load_format(name: str) -> Callable[[Record], object]:
    entries = {entry.value: entry for entry in installed_formats().select(name=name)}
    if len(entries) > 1:
        raise SettingsError(
            f"format {name!r} is installed as {' and as '.join(sorted(entries))}; uninstall one"
        )
    (entry,) = entries.values()
    try:
        function: Callable[[Record], object] = entry.load()
    except Exception as error:  # noqa: BLE001 - importing runs that package's code
        problem = f"cannot load format {name!r} from {entry.value}: {_cause(error)}"
        raise SettingsError(f"{problem}; mend or reinstall its package") from None
    if not callable(function):
        raise SettingsError(f"format {name!r} names {entry.value}, which is not a function")
    return function


class FunctionFormat:
    def __init__(self, settings: SketchSettings, function: Callable[[Record], object]) -> None:
        self._function, self._picker = function, FieldExtractor(settings, json=False)
        self._time_field = settings.time_field

    def __call__(self, batch: RecordBatch, picked_keys: list[object]) -> ExtractedFields:
        """The function gets each key as it was sent. `picked_keys` are after --key-format."""

        def read(index: int) -> list[Update] | SkipReason:
            record = record_at(batch, index)
            try:
                found = self._function(record)
                if isinstance(found, Counter):
                    return self._pairs(found.items())
                if not (found is None or isinstance(found, dict)):
                    return self._pairs(found)  # a generator runs only now
            except RetriableError:
                raise
            except Exception as error:  # noqa: BLE001 - it is the record's fault or the function's
                return SkipReason("function_failed", f"the function failed on it: {_cause(error)}")
            finally:
                if isinstance(record.headers, UnreadableHeaders) and record.headers.used:
                    raise RefetchRequiredError  # even if the function has caught its own
            return FILTERED if found is None else self._picker.updates(found, picked_keys[index])

        return extract_each_record(batch, read)

    def _pairs(self, found: object) -> list[Update] | SkipReason:
        updates = _updates_in(found)
        if updates and self._time_field is not None:
            remedy = f"have it return a dict with {self._time_field!r}, or leave out --time-field"
            return SkipReason("bad_time", f"the function gave pairs, which have no time; {remedy}")
        return updates


def _updates_in(found: object) -> list[Update]:
    updates: list[Update] = []
    for pair in found if isinstance(found, Iterable) else [found]:
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"it gave {excerpt(pair)}, not a pair; return [(key, delta), ...]")
        updates.append((pair[0], pair[1], 0, None, False))
    return updates


def _cause(error: Exception) -> str:
    return repr(error)[:_MAX_CAUSE_LENGTH]
