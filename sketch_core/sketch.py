"""`Sketch`, which estimates each key's total.

It is two Count-Min tables under the same hash functions: P for the positive deltas, and N for the
sizes of the negative ones. Pickles hold this module's path, so the class must stay here.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .base_sketch import BaseSketch, state_of
from .errors import EstimatorError
from .estimation import estimators, inner_product, sizing
from .estimation.estimators import Estimate, Estimator
from .inputs.arrays import KeyType, to_int64_array
from .integers import INT64_MAX, Int64s
from .parameters import MAX_SCALE, MAX_SEED, PointParameters, check_int, choose_depth, choose_width
from .sketch_state.point_state import PointState
from .tracked.audit_sample import MAX_AUDIT_SIZE
from .tracked.heavy_hitters import MAX_CANDIDATES
from .tracked.ranking import DEFAULT_K, Order, Ranking, check_top_arguments

DEFAULT_EPSILON = 1e-4


@dataclass(frozen=True)
class Audit:
    """How an estimator's answers compare with exact totals, for a uniform sample of the keys."""

    keys: int  # the number of sampled keys
    mean_absolute_error: float
    coverage: float  # the share of the totals that lie in their intervals


class Sketch(BaseSketch[PointState]):
    """Estimates each key's total in a stream of signed deltas, in bounded memory.

    Size it with `epsilon` and `confidence`, or with `width` and `depth`. At that confidence, an
    estimate errs by at most epsilon times the volume, the sum of all deltas' sizes.

    A sketch is not safe to change on one thread while another uses it.

    Args:
        epsilon: The error bound, as a share of the volume. The default is 0.0001.
        confidence: How often an interval holds. The default is 0.99.
        key_type: "text", "int", "ipv4", or "ip" for IPv4 and IPv6 addresses in any spelling.
        seed: Picks the hash functions.
        scale: Records that deltas are whole numbers of 10**-scale units. At 2, pass 19.99 as 1999.
        width: The number of columns, in place of `epsilon`.
        depth: The number of rows, in place of `confidence`.
        candidates: The largest k that `top` will take. At 0, `top` is off.
        audit_size: The number of keys to count exactly, for `audit` and `distinct_keys`.

    Raises:
        ParameterError: A parameter is invalid, or the tables would be too large.
    """

    _STATE_CLASS = PointState

    def __init__(
        self,
        epsilon: float | None = None,
        confidence: float | None = None,
        *,
        key_type: KeyType = "text",
        seed: int = 0,
        scale: int = 0,
        width: int | None = None,
        depth: int | None = None,
        candidates: int = 0,
        audit_size: int = 0,
    ) -> None:
        depth, confidence = choose_depth(confidence, depth)
        parameters = PointParameters(
            width=choose_width(epsilon, width, DEFAULT_EPSILON),
            depth=depth,
            seed=check_int("seed", seed, 0, MAX_SEED),
            scale=check_int("scale", scale, 0, MAX_SCALE),
            confidence=confidence,
            key_type=key_type,
        )
        super().__init__(PointState.empty(parameters))
        self._state.set_tracking(
            check_int("candidates", candidates, 0, MAX_CANDIDATES),
            check_int("audit_size", audit_size, 0, MAX_AUDIT_SIZE),
        )

    @property
    def candidates(self) -> int:
        """The largest k that `top` takes."""
        return self._state.candidate_limit

    @property
    def audit_size(self) -> int:
        """The most keys that the audit sample holds, or 0 if there is no sample."""
        return self._state.audit_size

    @property
    def distinct_keys(self) -> int | None:
        """The number of keys that have had an update, or None without an audit sample.

        It is exact up to `audit_size`, and an unbiased estimate beyond that.
        """
        sample = self._state.sample
        return None if sample is None else sample.flushed_copy().distinct_keys

    def query(
        self,
        keys: Iterable[object],
        estimator: Estimator = "auto",
        confidence: float | None = None,
    ) -> Estimate[Int64s]:
        """Estimate each key's total, and return arrays of estimates and interval ends.

        Args:
            keys: A list or an array of keys. A key that was never seen has a true total of 0.
            estimator: "auto" calibrates its intervals on the table's own noise. "dual", "median"
                and "min" have proved intervals, which are far wider.
            confidence: How often an interval should hold. The default is `confidence(estimator)`.

        Raises:
            InputError: A key cannot be read.
            EstimatorError: The estimator is unknown, or it is "min" and the counters show a
                negative total. A negative total that collisions hide is not detected.
            ParameterError: The confidence is not between 0 and 1.
        """
        key_hashes = to_int64_array(keys, self.key_type, "keys")
        return self._state.query(key_hashes, estimator, confidence)

    def top(
        self,
        k: int = DEFAULT_K,
        order: Order = "largest",
        estimator: Estimator = "auto",
        confidence: float | None = None,
    ) -> Ranking:
        """Return up to k candidates with the "largest" or the "smallest" estimates, best first.

        The result's `unranked_bound` limits the total of any key that was not a candidate.
        `estimator` and `confidence`, and their errors, are as for `query`.

        Raises:
            InputError: `k` or `order` is invalid.
            EstimatorError: `k` is greater than this sketch's `candidates`.
        """
        check_top_arguments(k, order)
        candidates, volume_bound = self._state.candidates_for_top(k, order)
        return self._state.rank(candidates, volume_bound, k, order, estimator, confidence)

    def inner_product(
        self, other: Self, estimator: Estimator = "auto", confidence: float | None = None
    ) -> Estimate[int]:
        """Estimate the sum, over the keys, of this sketch's total times the other's.

        The two scales may differ, and the result's scale is their sum. `estimator` and
        `confidence`, and their errors, are as for `query`.

        Raises:
            MismatchError: `other` is not a `Sketch` of the same width, depth, seed and key type.
        """
        self._check_same_kind(other)
        ours = self._state
        theirs = state_of(other)
        ours.check_compatible(theirs, ignore="scale")
        theirs.plan_query(estimator, confidence)  # rejects "min" if the other has a negative total
        plan = ours.plan_query(estimator, confidence)
        cells = inner_product.product_cells(ours.table, theirs.table, ours.volume * theirs.volume)
        if plan.is_calibrated:
            interval = inner_product.calibrated_interval(
                ours.table, theirs.table, cells, self.seed, plan.confidence
            )
        else:
            mass = ours.noise_mass(estimator) * theirs.noise_mass(estimator)
            bound = ours.proved_bound(estimator, confidence, mass)
            interval = estimators.proved_interval(estimators.cell_bounds(cells), estimator, bound)
        estimate, low, high = estimators.as_ints(interval)
        return Estimate(estimate, low, high, plan.confidence)

    def audit(self, estimator: Estimator = "auto", confidence: float | None = None) -> Audit | None:
        """Measure the estimator's real error, against the exact totals of the sampled keys.

        Return None if there is no audit sample, or it has no key yet. `estimator` and `confidence`,
        and their errors, are as for `query`.
        """
        if self._state.sample is None:
            return None
        sample = self._state.sample.flushed_copy()
        totals = sample.totals
        if not len(totals):
            return None
        answers = self._state.query(sample.key_hashes, estimator, confidence)
        mean_error = np.abs(answers.estimate.astype(object) - totals).sum() / len(totals)
        covered = (answers.low <= totals) & (totals <= answers.high)
        return Audit(len(totals), mean_error, float(covered.mean()))

    def error_bound(self, estimator: Estimator = "auto", confidence: float | None = None) -> int:
        """Return the most by which the estimator errs on any one key, at its confidence.

        For "auto" it is the proved bound of "dual", unless its own interval extends further.
        `estimator` and `confidence`, and their errors, are as for `query`.
        """
        state = self._state
        margins = state.margins(estimator, confidence)
        proved_bound = state.proved_bound(estimator, confidence, state.noise_mass(estimator))
        return max(proved_bound, margins.below, margins.above)

    def interval_width(self, confidence: float | None = None) -> int:
        """Return the width of "auto"'s intervals. A key's own cells may narrow its interval.

        Raises:
            ParameterError: The confidence is not between 0 and 1.
        """
        margins = self._state.margins("auto", confidence)
        return margins.below + margins.above

    def epsilon_for(self, error: int, confidence: float | None = None) -> float:
        """Suggest an epsilon for a new sketch of this stream, at the same depth.

        The intervals of "auto" should then end within `error` of their estimates.

        Raises:
            ParameterError: `error` is not an integer of 0 or more, or the confidence is not
                between 0 and 1.
            EstimatorError: Nothing has been counted, or the new sketch would be too large.
        """
        plan = self._state.plan_query("auto", confidence)
        error = check_int("error", error, 0, INT64_MAX)
        if not self.volume:
            raise EstimatorError("nothing has been counted yet, so there is no error to go by")
        bound_at_width_one = estimators.error_bound(
            "auto",
            depth=self.depth,
            width=1,
            mass=self.volume,
            confidence=None if confidence is None else plan.confidence,
        )
        return sizing.epsilon_for(
            self._state.table,
            self.seed,
            bound_at_width_one + 1,  # it was rounded down
            plan.confidence,
            error,
            self.distinct_keys,
        )
