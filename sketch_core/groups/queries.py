"""Estimates and ranks the keys of a sketch with groups, from its table and its `GroupLeaders`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import EstimatorError, InputError
from ..estimation.estimators import Estimate, Estimator
from ..inputs.arrays import key_bytes, to_int64_array
from ..inputs.key_parts import join_key_parts
from ..integers import Int64s
from ..sketch_state.point_state import PointState
from ..tracked.candidate_keys import CandidateKeys
from ..tracked.ranking import Order, Ranking, rank, sign_index_for
from .group_keys import MAX_GROUP_BYTES, group_names
from .leaders import GroupLeaders, GroupStatus

# Of the whole sketch's candidates, only the best by the table are looked up in their groups: twice
# as many as are wanted, and so many more.
_SPARE_FINALISTS = 256


class GroupQueries(NamedTuple):
    """The queries of one sketch with groups. A `group` is its plain bytes, with no escapes."""

    points: PointState
    groups: GroupLeaders

    def status(self, group: bytes) -> GroupStatus:
        return self.groups.status(_name_of(group))

    def query(
        self, keys: Sequence[object], estimator: Estimator, confidence: float | None
    ) -> Estimate[Int64s]:
        """Estimate the total of each joined key."""
        key_hashes = to_int64_array(keys, "text", "keys")
        raw_keys = list(map(key_bytes, keys))
        return self._estimate(CandidateKeys(key_hashes, raw_keys), estimator, confidence)

    def top(
        self,
        k: int,
        order: Order,
        estimator: Estimator,
        confidence: float | None,
        group: bytes | None,
    ) -> Ranking:
        """Rank the keys of one group, or of all groups together for None."""
        if group is not None:
            candidates, volume_bound = self.candidates_in(group, k, order)
        else:
            candidates, volume_bound = self.points.candidates_for_top(k, order)
            estimates = self.points.query(candidates.key_hashes, estimator, confidence).estimate
            best_first = np.argsort(estimates if order == "smallest" else -estimates, kind="stable")
            candidates = candidates.select(best_first[: 2 * k + _SPARE_FINALISTS])
        improved = self._estimate(candidates, estimator, confidence)
        return rank(candidates, improved, "text", k, order, volume_bound)

    def candidates_in(self, group: bytes, k: int, order: Order) -> tuple[CandidateKeys, int | None]:
        """Return a group's candidates, and the most volume that its other keys can have."""
        groups = self.groups
        if k > groups.limit:
            raise EstimatorError(
                f"the top {k} of a group needs at least {k} candidates in each group, and this "
                f"sketch keeps {groups.limit}; ask for fewer, or raise --group-candidates"
            )
        name = _name_of(group)
        candidates, volume_bound = groups.candidates(name, sign_index_for(order))
        if volume_bound is None or self.points.pool is None or groups.status(name) == "tracked":
            return candidates, volume_bound
        # The group has been beyond the limit, but its largest keys may lead overall.
        overall, overall_bound = self.points.candidates_for_top(1, order)
        is_member = [each == name for each in group_names(overall.raw_keys)]
        candidates = CandidateKeys.union([candidates, overall.select(np.flatnonzero(is_member))])
        return candidates, None if overall_bound is None else min(volume_bound, overall_bound)

    def _estimate(
        self, keys: CandidateKeys, estimator: Estimator, confidence: float | None
    ) -> Estimate[Int64s]:
        """Estimate these keys. Only "auto" draws on more than the table."""
        estimates = self.points.query(keys.key_hashes, estimator, confidence)
        return self.groups.narrowed(keys, estimates) if estimator == "auto" else estimates


def _name_of(group: bytes) -> bytes:
    """Return a group as it is written in a key, or raise InputError if it is too long."""
    name = join_key_parts([group])
    if len(name) > MAX_GROUP_BYTES:
        raise InputError(
            f"the group has {len(name):,} bytes, and one that is queried can have "
            f"{MAX_GROUP_BYTES}; group by a shorter field, like an id"
        )
    return name
