"""The result of `top`, and the order in it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from ..errors import InputError, excerpt
from ..estimation.estimators import Estimate
from ..integers import Int64s

Key: TypeAlias = int | str | bytes
Order: TypeAlias = Literal["largest", "smallest"]
ORDERS: tuple[Order, ...] = get_args(Order)

DEFAULT_K = 10
MAX_K = 4096


@dataclass(frozen=True)
class Ranking(Estimate[Int64s]):
    """Keys and their estimates, best first.

    No key that was left unranked has a total above `unranked_bound`, or for the smallest below it.
    It is None if every key was ranked. `truncated` marks each key that is only a long key's start.
    """

    keys: list[Key]
    truncated: list[bool]
    unranked_bound: int | None


def plane_of(k: object, order: object) -> int:
    """The plane that bounds this end, 0 for P and 1 for N, once the question has been checked."""
    if isinstance(k, bool) or not (isinstance(k, int | np.integer) and 1 <= k <= MAX_K):
        raise InputError(f"k must be an integer from 1 to {MAX_K}, not {excerpt(k)}")
    if order not in ORDERS:
        raise InputError(f"order must be 'largest' or 'smallest', not {excerpt(order)}")
    return int(order == "smallest")


def top_k_indices(
    estimates: Int64s, k: int, plane: int, name: Callable[[int], int | bytes]
) -> list[int]:
    """The places of the first k. Of equal estimates, the one with the lesser name is first."""
    scores = estimates if plane else -estimates
    places = np.arange(len(scores))
    if len(scores) > k:
        places = np.flatnonzero(scores <= np.partition(scores, k - 1)[k - 1])
    ranked = sorted((int(scores[place]), name(place), place) for place in places.tolist())
    return [place for _, _, place in ranked[:k]]


def ranking(
    found: Estimate[Int64s],
    places: list[int],
    keys: list[tuple[Key, bool]],
    plane: int,
    ceiling: int | None,
) -> Ranking:
    """`keys` has the key at each of `places`, and whether it is truncated."""
    return Ranking(
        found.estimate[places],
        found.low[places],
        found.high[places],
        found.confidence,
        [key for key, _ in keys],
        [cut for _, cut in keys],
        -ceiling if plane and ceiling else ceiling,
    )


def by_size(ends: list[Ranking], k: int) -> Ranking:
    """The first k of both ends' keys, by the size of their estimates."""
    rows = {
        # Two long keys may begin alike, and then only their estimates tell them apart.
        (key, cut, int(end.estimate[at])): (end.estimate[at], end.low[at], end.high[at])
        for end in ends
        for at, (key, cut) in enumerate(zip(end.keys, end.truncated, strict=True))
    }
    chosen = sorted(rows, key=lambda row: -abs(row[2]))[:k]
    estimate, low, high = np.array([rows[row] for row in chosen], np.int64).reshape(-1, 3).T
    bounds = [abs(end.unranked_bound) for end in ends if end.unranked_bound is not None]
    keys, truncated = [row[0] for row in chosen], [row[1] for row in chosen]
    bound = max(bounds, default=None)
    return Ranking(estimate, low, high, ends[0].confidence, keys, truncated, bound)
