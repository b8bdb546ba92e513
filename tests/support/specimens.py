"""One small value of each kind that has a snapshot, for tests to damage."""

from collections import Counter
from dataclasses import replace

import numpy as np

from sketch_core import RangeSketch, Sketch
from sketch_core.shards.shard import Gap, Shard, ShardId, StoredExport
from sketch_core.shards.sketch_pair import SketchPair
from sketch_core.shards.windows import TumblingWindows, WindowSpec
from tests.support.streams import fed

PAIRS = [(n * n % 41, n * 37 % 23 - 9) for n in range(60)]
GAINS = [(key, abs(delta)) for key, delta in PAIRS]


def points(pairs, key_type, candidates):
    shape = {"width": 8, "depth": 2, "candidates": candidates, "audit_size": 4}
    return fed(Sketch(key_type=key_type, **shape), pairs)


def ranges(pairs):
    return fed(RangeSketch(0, 63, width=8, depth=2), pairs)


SHARD = Shard(
    ShardId("default", "moves", 1),
    SketchPair(points(PAIRS, "int", 2), ranges(PAIRS)),
    {"format": "text"},
    offset=60,
    rejected=Counter(empty=1),
    gaps={"retention": Gap(1, 2, 3)},
)
WINDOWED = replace(
    SHARD,
    sketch_pair=SHARD.sketch_pair.empty_copy(),
    windows=TumblingWindows(WindowSpec(10, 2, None, 4, 4)),
)
WINDOWED.add(*np.array(PAIRS).T.copy(), [], np.arange(60))
INTACT = {
    "pruned text": points(PAIRS, "text", 2),
    "few addresses": points(PAIRS[:2], "ipv4", 4),
    "ranges": ranges(GAINS),
    "shard": SHARD,
    "windowed shard": WINDOWED,
    "bundle": StoredExport({"default": {"moves": 2}}, [SHARD.to_bytes()]),
}
