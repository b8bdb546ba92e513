"""Each trial builds a sketch of a stream, and compares its answers with an exact count."""

import math
from functools import cache, partial

import numpy as np

from ksketch.settings.model import DEFAULT_AUDIT_SIZE, SketchSettings
from sketch_core import RangeSketch, Sketch
from sketch_core.base_sketch import state_of
from sketch_core.inputs.arrays import to_int64_array

DEPTH = 5
LOADS = 1, 8, 64  # keys per column


def pooled(trial, seeds, *arguments):
    """Run a trial with each seed, and return the mean of each figure."""
    trials = [trial(*arguments, seed) for seed in range(seeds)]
    return {name: float(np.mean([each[name] for each in trials])) for name in trials[0]}


def is_covered(found, truth):
    return (found.low <= truth) & (truth <= found.high)


def textbook_width(stream, width):
    """Return the width of the textbook interval, which is plus and minus 3 epsilon V."""
    return 6 * math.e / width * stream.volume


def points(stream, load, seed):
    width, truth = len(stream.raw_keys) // load, stream.totals
    sketch = Sketch(width=width, depth=DEPTH, seed=seed, audit_size=DEFAULT_AUDIT_SIZE)
    sketch.update(stream.update_keys, stream.deltas)
    found = sketch.query(stream.raw_keys)
    heaviest = np.argsort(-np.abs(truth), kind="stable")[: len(truth) // 100]
    # The product rejects `min` on signed totals, so it is read from the cells.
    cells = state_of(sketch).table.cells_of(to_int64_array(stream.raw_keys, "text", "keys"))
    estimates = {name: sketch.query(stream.raw_keys, name).estimate for name in ("dual", "median")}
    estimates |= {"auto": found.estimate, "min": (cells[..., 0] - cells[..., 1]).min(axis=1)}
    errors = {name: np.abs(each - truth).mean() for name, each in estimates.items()}
    audited = sketch.audit().mean_absolute_error
    return errors | {
        "covered": is_covered(found, truth).mean(),
        "heaviest covered": is_covered(found, truth)[heaviest].mean(),
        "width": (found.high - found.low).mean(),
        "textbook": textbook_width(stream, width),
        "audit": audited,
        "audit near": abs(audited - errors["auto"]) <= 0.25 * errors["auto"],
        "distinct off": abs(sketch.distinct_keys / len(truth) - 1),
    }


def widest_within(budget, fill, width=None):
    """Return the widest sketch, to 2%, that `fill(width)` makes with its counters in budget."""
    width = width or budget // DEPTH  # no cell that is in use takes less than a byte
    while (sketch := fill(width)).used_bytes > budget:
        width = min(width - 1, round(width / 1.02))
    return sketch


def filled(stream, seed, width):
    sketch = Sketch(width=width, depth=DEPTH, seed=seed)
    sketch.update(stream.update_keys, stream.deltas)
    return sketch


def cell_bytes(sketch):
    return sketch.used_bytes / (sketch.width * sketch.depth)


def budget_for(stream, load):
    """Return the bytes of a table with 64-bit P and N, and so many keys for each column."""
    return len(stream.raw_keys) // load * DEPTH * 16


@cache
def _width_within_budget(stream, load):
    return widest_within(budget_for(stream, load), partial(filled, stream, 0)).width


def points_within_budget(stream, load, seed):
    """Measure the widest sketch that really fits in `budget_for`, carry table included."""
    fill = partial(filled, stream, seed)
    sketch = widest_within(budget_for(stream, load), fill, _width_within_budget(stream, load))
    found = sketch.query(stream.raw_keys)
    return {
        "auto": np.abs(found.estimate - stream.totals).mean(),
        "covered": is_covered(found, stream.totals).mean(),
        "width": (found.high - found.low).mean(),
        "cell bytes": cell_bytes(sketch),
    }


def ranges(stream, load, count, seed):
    positions, _ = stream.running
    low, high, width = int(positions[0]), int(positions[-1]), len(positions) // load
    sketch = RangeSketch(low, high, width=width, depth=DEPTH, seed=seed)
    sketch.update(stream.positions, stream.deltas)
    rows = []
    for ends in np.sort(np.random.default_rng(seed).integers(low, high + 1, (count, 2))).tolist():
        found, truth = sketch.range(*ends), stream.total_between(*ends)
        others = (sketch.range(*ends, name).estimate for name in ("dual", "median"))
        errors = (abs(estimate - truth) for estimate in (found.estimate, *others))
        rows.append((is_covered(found, truth), found.high - found.low, *errors))
    figures = zip(("covered", "width", "auto", "dual", "median"), np.mean(rows, 0), strict=True)
    return dict(figures) | {"textbook": textbook_width(stream, width)}


def inner_products(stream, load, seed):
    """Estimate the inner product of the stream's first half with its second half."""
    middle = len(stream.keys) // 2
    parts, halves = (slice(middle), slice(middle, None)), []
    for part in parts:
        halves.append(Sketch(width=len(stream.raw_keys) // load, depth=DEPTH, seed=seed))
        halves[-1].update(stream.update_keys[part], stream.deltas[part])
    truth = int(np.dot(*(stream.totals_of(part).astype(object) for part in parts)))
    found, proved = (Sketch.inner_product(*halves, name) for name in ("auto", "dual"))
    return {
        "covered": is_covered(found, truth),
        "width": found.high - found.low,
        "proved": proved.high - proved.low,
    }


def top(stream, shards, changes, seed, k=20):
    """Measure `top` with a worker's defaults plus `changes`. `shards` has each update's shard."""
    settings = SketchSettings(topics=("any",), seed=seed, **changes)
    view = settings.new_sketch_pair()
    for number in np.unique(shards):
        shard, mine = settings.new_sketch_pair(), np.flatnonzero(shards == number)
        shard.points.update(
            [stream.update_keys[index] for index in mine.tolist()], stream.deltas[mine]
        )
        view.merge(shard)
    exact = dict(zip(stream.raw_keys, stream.totals.tolist(), strict=True))

    def recall(totals, sign):
        """Return the fraction of the top k that was found. A tie with the k-th key counts."""
        return (sign * totals >= np.sort(sign * stream.totals)[-k]).sum() / k

    every = np.argsort(-view.points.query(stream.raw_keys).estimate, kind="stable")
    figures = {"ranking every key": recall(stream.totals[every[:k]], 1)}
    for order, sign in ("smallest", -1), ("largest", 1):
        found = view.top(k, order, "auto", None)
        truth = np.array([exact[key] for key in found.keys])
        figures |= {order: recall(truth, sign), f"{order} covered": is_covered(found, truth).mean()}
    return figures


def partitionings(stream):
    turns = np.arange(len(stream.keys))
    return {"1 shard": turns * 0, "4 by key": stream.keys % 4, "4 round-robin": turns % 4}


def quantiles(stream, seed):
    """Measure quantiles at the default size.

    The rank error is the distance from q to the nearest rank that the returned key covers.
    """
    positions, below = stream.running
    sketch = RangeSketch(int(positions[0]), int(positions[-1]), seed=seed)
    sketch.update(stream.positions, stream.deltas)
    shares = np.arange(101) / 100
    found = sketch.quantiles(shares.tolist())
    before, through = (
        below[positions.searchsorted(found.estimate, side)] / below[-1]
        for side in ("left", "right")
    )
    ranks = np.maximum(1, -(-np.arange(101) * below[-1] // 100))
    return {
        "rank error": np.maximum(np.maximum(before - shares, shares - through), 0).max(),
        "covered": is_covered(found, positions[below[1:].searchsorted(ranks)]).mean(),
    }
