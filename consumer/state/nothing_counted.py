"""Explains why a sketch that has read records has counted none of them.

A misspelt filter or field would otherwise look like an empty topic. The explanation is made from
what is stored with each partition, so every worker, and a snapshot file, gives the same one.
"""

from collections import Counter
from collections.abc import Mapping

from sketch_core.worker_api import PartitionState, TopicPartition

from ..wording import join_truncated, printable

_FILTER_SETTINGS = {"where", "filter", "pattern"}  # as a total's `decoding` names them
_MAX_REASONS = 3


def explain_nothing_counted(
    decoding: Mapping[str, str], partitions: Mapping[TopicPartition, PartitionState]
) -> str:
    """Say what became of the records, or return "" if one was counted or none has been read."""
    states = [partitions[partition] for partition in sorted(partitions)]
    if any(state.updates for state in states):
        return ""
    filtered = sum(state.filtered for state in states)
    tombstones = sum(state.tombstones for state in states)
    rejected = Counter[str]()
    for state in states:
        rejected.update(state.rejected)

    clauses = []
    if filtered:
        hint = next((state.filter_hint for state in states if state.filter_hint), "")
        clause = _describe_filtered(decoding, filtered, any_rejected=bool(rejected))
        clauses.append(f"{clause} ({hint})" if hint else clause)
    if rejected:
        reasons = join_truncated([reason for reason, _ in rejected.most_common()], _MAX_REASONS)
        clauses.append(f"{_records(rejected.total())} had to be rejected ({reasons})")
    if tombstones:
        clauses.append(f"{_records(tombstones)} had a null value")
    return printable("; ".join(clauses))


def _describe_filtered(decoding: Mapping[str, str], filtered: int, *, any_rejected: bool) -> str:
    if _FILTER_SETTINGS.isdisjoint(decoding):
        return f"{_records(filtered)} gave no update"
    if any_rejected:  # those may have passed the filter
        return f"the filter left out {_records(filtered)}"
    return f"the filter passed none of {_records(filtered)}"


def _records(count: int) -> str:
    return "1 record" if count == 1 else f"{count:,} records"
