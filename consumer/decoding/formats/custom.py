"""Formats that call a user's function: the host's own, or another package's entry point.

The function receives a Record, and returns one of:

- None, to filter the record out;
- (key, delta) pairs, or a Counter;
- a dict, to which the field flags and expressions are applied as to a JSON document.

If it raises, the record is a bad record, except that RetriableError makes the record wait.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import TypeAlias

from sketch_core.worker_api import excerpt

from ...errors import RetriableError, SettingsError
from ...record import Record
from ...settings.model import SketchSettings
from ...settings.record_format import installed_formats
from ..fields import FILTERED, ExtractedFields, SkipReason
from ..kafka_fields import KafkaFields
from ..record_batch import RecordBatch, RefetchRequiredError, UnreadableHeaders
from ..table import read_documents
from ..updates import UpdateBuilder

_Pair: TypeAlias = tuple[object, object]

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

    def __init__(
        self,
        settings: SketchSettings,
        function: Callable[[Record], object],
        kafka_fields: KafkaFields,
    ) -> None:
        self._settings = settings
        self._function = function
        self._fields = settings.rules.value_fields
        self._update_builder = UpdateBuilder(settings, kafka_fields)

    def __call__(self, batch: RecordBatch, with_decoded_keys: RecordBatch) -> ExtractedFields:
        """Call the function on each record, with the record's key as it was sent.

        `with_decoded_keys` is the same batch after --key-format, for rules that name the key.
        """
        pairs_by_record: dict[int, list[_Pair]] = {}

        def parse(index: int) -> object:
            result = self._call(batch.record_at(index))
            if not isinstance(result, list):
                return result
            pairs_by_record[index] = result
            return FILTERED  # as far as the table goes

        table = read_documents(batch, self._fields, parse)
        fields = self._update_builder.apply(with_decoded_keys, table)
        return _add_pairs(fields, pairs_by_record) if pairs_by_record else fields

    def _call(self, record: Record) -> dict[str, object] | list[_Pair] | SkipReason:
        """Return the function's dict, or its pairs if it gives at least one."""
        try:
            result = self._function(record)
            if isinstance(result, Counter):
                result = result.items()
            if result is None or isinstance(result, dict):
                return FILTERED if result is None else result
            pairs = _to_pairs(result)  # inside the try, as a generator runs only now
        except RetriableError:
            raise
        except Exception as error:  # noqa: BLE001 - it is the record's fault or the function's
            problem = f"the function failed on it: {_format_error(error)}"
            return SkipReason("function_failed", problem)
        finally:
            if isinstance(record.headers, UnreadableHeaders) and record.headers.used:
                raise RefetchRequiredError  # even if the function caught the first one
        return (self._refuse_pairs() or pairs) if pairs else FILTERED

    def _refuse_pairs(self) -> SkipReason | None:
        """Return why the settings need a dict from the function, if they do."""
        time_field = self._settings.time_field
        if time_field is not None:
            remedy = f"have it return a dict with {time_field!r}, or leave out --time-field"
            return SkipReason("bad_time", f"the function gave pairs, which have no time; {remedy}")
        if self._settings.has_expressions:
            problem = "the function gave pairs, which have no fields for the expressions"
            return SkipReason("function_failed", f"{problem}; have it return a dict")
        return None


def _to_pairs(result: object) -> list[_Pair]:
    """Return the result's (key, delta) pairs. Raise TypeError for anything else."""
    pairs = []
    for pair in result if isinstance(result, Iterable) else [result]:
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"it gave {excerpt(pair)}, not a pair; return [(key, delta), ...]")
        pairs.append((pair[0], pair[1]))
    return pairs


def _add_pairs(fields: ExtractedFields, pairs_by_record: dict[int, list[_Pair]]) -> ExtractedFields:
    """Add the function's own pairs to the updates from its dicts, in the order of the records."""
    assert fields.record_index is not None
    minuses = fields.minus or [0] * len(fields.keys)
    updates = list(zip(fields.record_index, fields.keys, fields.deltas, minuses, strict=True))
    for record, pairs in pairs_by_record.items():
        del fields.skipped[record]
        updates += [(record, key, delta, 0) for key, delta in pairs]
    updates.sort(key=itemgetter(0))
    records, keys, deltas, minus = (list(map(itemgetter(n), updates)) for n in range(4))
    return fields._replace(record_index=records, keys=keys, deltas=deltas, minus=minus)


def _format_error(error: Exception) -> str:
    return repr(error)[:_MAX_ERROR_LENGTH]
