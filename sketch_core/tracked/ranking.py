"""Sorts candidates by their estimates into a `Ranking`, the result of `top`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from ..errors import InputError, InputTypeError, excerpt
from ..estimation.estimators import Estimate
from ..hashing import NEGATIVE, POSITIVE, hash_text
from ..inputs.arrays import KeyType, key_from_hash
from ..integers import Int64s
from .candidate_keys import CandidateKeys

Key: TypeAlias = int | str | bytes
Order: TypeAlias = Literal["largest", "smallest"]
ORDERS: tuple[Order, ...] = get_args(Order)

DEFAULT_K = 10
MAX_K = 4096


@dataclass(frozen=True)
class Ranking(Estimate[Int64s]):
    """Keys with their estimates and intervals, best first.

    A text key is a `str`, or `bytes` if it is not UTF-8. `truncated` is true for each key that is
    only the start of a long key.

    A key that was not a candidate has a total of at most `unranked_bound`, or in a ranking of the
    smallest, of at least that. The bound is None if every key was a candidate.
    """

    keys: list[Key]
    truncated: list[bool]
    unranked_bound: int | None


class _RankedKey(NamedTuple):
    """Identifies a key across rankings. Only their estimates tell two truncated keys apart."""

    key: Key
    truncated: bool
    estimate: int


def check_top_arguments(k: object, order: object) -> None:
    """Raise InputError unless `top` takes this k and this order."""
    # Both bool and numpy's timedelta64 are subclasses of an integer type.
    is_integer = isinstance(k, int | np.integer) and not isinstance(k, bool | np.timedelta64)
    if not (is_integer and 1 <= k <= MAX_K):  # type: ignore[operator]
        error_class = InputTypeError if isinstance(k, np.timedelta64) else InputError
        raise error_class(f"k must be an integer from 1 to {MAX_K}, not {excerpt(k)}")
    if not (isinstance(order, str) and order in ORDERS):
        error_class = InputError if isinstance(order, str) else InputTypeError
        raise error_class(f"order must be 'largest' or 'smallest', not {excerpt(order)}")


def sign_index_for(order: Order) -> int:
    """Return the sign index for this end of a ranking: P for the largest, N for the smallest."""
    return NEGATIVE if order == "smallest" else POSITIVE


def rank(
    candidates: CandidateKeys,
    estimates: Estimate[Int64s],
    key_type: KeyType,
    k: int,
    order: Order,
    volume_bound: int | None,
) -> Ranking:
    """Rank the k best candidates, given the estimates of all of them.

    `volume_bound` is the most volume, of the order's sign, that any other key can have.
    """
    tie_breakers = candidates.raw_keys or candidates.key_hashes.tolist()
    indexes = _top_k_indexes(estimates.estimate, k, order, tie_breakers)
    keys: list[Key] = []
    truncated = []
    for index in indexes:
        key_hash = int(candidates.key_hashes[index])
        if candidates.raw_keys:
            raw_key = candidates.raw_keys[index]
            keys.append(_decode_if_utf8(raw_key))
            truncated.append(hash_text(raw_key) != key_hash)
        else:
            keys.append(key_from_hash(key_hash, key_type))
            truncated.append(False)
    unranked_bound = volume_bound
    if order == "smallest" and volume_bound is not None:
        unranked_bound = -volume_bound
    return Ranking(
        estimate=estimates.estimate[indexes],
        low=estimates.low[indexes],
        high=estimates.high[indexes],
        confidence=estimates.confidence,
        keys=keys,
        truncated=truncated,
        unranked_bound=unranked_bound,
    )


def merge_by_magnitude(rankings: list[Ranking], k: int) -> Ranking:
    """Merge the rankings of both ends, and keep the k keys whose estimates are furthest from 0."""
    intervals = {}
    for ranking in rankings:
        for index, key in enumerate(ranking.keys):
            estimate = int(ranking.estimate[index])
            ranked_key = _RankedKey(key, ranking.truncated[index], estimate)
            intervals[ranked_key] = (estimate, ranking.low[index], ranking.high[index])
    best = sorted(intervals, key=lambda ranked_key: -abs(ranked_key.estimate))[:k]
    best_intervals = np.array([intervals[ranked_key] for ranked_key in best], np.int64)
    estimates, lows, highs = best_intervals.reshape(-1, 3).T
    bounds = [ranking.unranked_bound for ranking in rankings]
    return Ranking(
        estimate=estimates,
        low=lows,
        high=highs,
        confidence=rankings[0].confidence,
        keys=[ranked_key.key for ranked_key in best],
        truncated=[ranked_key.truncated for ranked_key in best],
        unranked_bound=max((abs(bound) for bound in bounds if bound is not None), default=None),
    )


def _top_k_indexes(
    estimates: Int64s, k: int, order: Order, tie_breakers: Sequence[int | bytes]
) -> list[int]:
    """Return the indexes of the k best estimates, best first. The smaller tie breaker wins."""
    scores = estimates if order == "smallest" else -estimates  # the lowest score is the best
    indexes = np.arange(len(scores))
    if len(scores) > k:
        kth_score = np.partition(scores, k - 1)[k - 1]
        indexes = np.flatnonzero(scores <= kth_score)
    ranked = sorted(indexes.tolist(), key=lambda index: (int(scores[index]), tie_breakers[index]))
    return ranked[:k]


def _decode_if_utf8(raw_key: bytes) -> str | bytes:
    try:
        return raw_key.decode()
    except UnicodeDecodeError:
        return raw_key
