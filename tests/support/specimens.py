"""One small snapshot of each kind, for tests to damage."""

from sketch_core import RangeSketch, Sketch
from sketch_core.worker_api import Shard, SketchPair, WindowSpec

from .old_formats import old_shard, old_windows
from .shards import add_updates, commit, committed, total_of
from .snapshots import sealed
from .streams import fed

PAIRS = [(n * n % 41, n * 37 % 23 - 9) for n in range(60)]
GAINS = [(key, abs(delta)) for key, delta in PAIRS]


def points(pairs, key_type, candidates):
    shape = {"width": 8, "depth": 2, "candidates": candidates, "audit_size": 4}
    return fed(Sketch(key_type=key_type, **shape), pairs)


def ranges(pairs):
    return fed(RangeSketch(0, 63, width=8, depth=2), pairs)


def empty_total():
    return total_of(SketchPair(points([], "int", 2), ranges([])), WindowSpec(10, 2, None, 8, 8))


TIMED = [(*pair, time) for time, pair in enumerate(PAIRS)]
OLD_SHARD = old_shard(
    points(PAIRS, "int", 2),
    60,
    partition=1,
    ranges=ranges(PAIRS),
    rejected={"empty": 1},
    gaps={"retention": {"times": 1, "left_at": 2, "resumed_at": 3}},
)
OLD_WINDOWS = old_windows(TIMED, 10, 2, lambda pairs: (points(pairs, "int", 2), ranges(pairs)))
INTACT = {
    "pruned text": points(PAIRS, "text", 2).to_bytes(),
    "few addresses": points(PAIRS[:2], "ipv4", 4).to_bytes(),
    "ranges": ranges(GAINS).to_bytes(),
    "old shard": sealed(OLD_SHARD),
    "old windowed shard": sealed(OLD_SHARD | {"windows": OLD_WINDOWS}, 2),
    "total": committed(empty_total(), TIMED).to_bytes(),
    "commit of lists": commit(add_updates(Shard(empty_total()), TIMED[8:12])),
    "commit of tables": commit(add_updates(Shard(empty_total()), TIMED)),
}
