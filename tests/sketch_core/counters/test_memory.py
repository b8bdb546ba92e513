"""What the counters take, what operations on them allocate, and what happens without memory."""

import gc
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager
from functools import cache
from itertools import count, product

import numpy as np
import pytest

from ksketch.cli.demo.flights import load_flights
from ksketch.settings.model import SketchSettings
from sketch_core import CounterMemoryError, RangeSketch, Sketch
from sketch_core.counters import layout
from sketch_core.worker_api import Bucket, Shard, SketchPair, Total
from tests.support.allocations import allocating_under
from tests.support.shards import add_updates, commit, total_of
from tests.support.streams import signed_zipf

each_kernel = pytest.mark.usefixtures("each_kernel")


def cell_bytes(sketch):
    return 16 * sketch.used_bytes / sketch.nbytes


def with_uniform_updates(sketch, count, low, high, seed=0):
    rng = np.random.default_rng(seed)
    sketch.update(rng.integers(0, 2**20, count), rng.integers(low, high, count, endpoint=True))
    return sketch


@contextmanager
def traced():
    """Yield a function that returns the bytes that have been allocated since, and not freed."""

    def retained_bytes():
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        yield retained_bytes
    finally:
        tracemalloc.stop()


@each_kernel
@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [(1, 1, 1), (-1, 1, 2), (0, 1000, 2), (-1000, 1000, 4), (-(10**8), 10**8, 8), (0, 2**40, 8)],
)
def test_a_cell_takes_the_bytes_that_its_counters_need(low, high, expected):
    sketch = with_uniform_updates(Sketch(width=5000, key_type="int"), 50_000, low, high)
    assert cell_bytes(sketch) == expected


@each_kernel
def test_a_few_huge_or_negative_counters_do_not_widen_the_rest():
    sketch = with_uniform_updates(Sketch(width=5000, key_type="int"), 50_000, 1, 1)
    sketch.update([1, 2, 3], [2**62, -(2**62), -1])
    assert 1 < cell_bytes(sketch) < 1.05


@each_kernel
@pytest.mark.parametrize("candidates", [0, 1024])
def test_the_flights_take_at_most_four_and_a_half_bytes_a_cell(candidates):
    _, tail_numbers, delays = zip(*load_flights(), strict=True)
    sketch = Sketch(width=len(set(tail_numbers)) // 2, candidates=candidates)
    sketch.update(tail_numbers, delays)
    assert cell_bytes(sketch) <= 4.5


@each_kernel
def test_a_nearly_empty_table_takes_nearly_nothing():
    with allocating_under(200_000):
        points, ranges = Sketch(1e-7, key_type="int"), RangeSketch(0, 2**32 - 1, 1e-5)
        assert points.used_bytes == ranges.used_bytes == 0
        for sketch in points, ranges:
            with_uniform_updates(sketch, 10, -(2**50), 2**50)
    assert points.used_bytes <= 10 * 5 * 48 < 2 * 10**9 < points.nbytes


@each_kernel
@pytest.mark.parametrize("count", [100, 30_000, 300_000])
def test_used_bytes_is_what_is_really_allocated(count):
    keys, deltas = signed_zipf(0, count, 10**6)
    Sketch(key_type="int").update(keys, deltas)  # fills the caches that all sketches share
    with traced() as retained_bytes:
        sketch = Sketch(key_type="int")
        sketch.update(keys, deltas)
        assert 0 <= retained_bytes() - sketch.used_bytes < 5000


def test_a_small_table_whose_updates_keep_carrying_widens_until_it_is_shrunk():
    pair, keys = SketchPair(Sketch(key_type="int")), np.arange(500)
    pair.points.update(keys, keys + 1)
    sparse_bytes = pair.used_bytes
    for _ in range(1000):
        pair.points.update(keys, keys % 7 + 1)
    assert cell_bytes(pair.points) == 2
    snapshot = pair.points.to_bytes()
    pair.shrink()
    assert pair.used_bytes <= sparse_bytes
    assert pair.points.to_bytes() == snapshot


@cache
def large_pair(seed):
    points = Sketch(width=400_000, key_type="int", candidates=20, audit_size=20)
    pair = SketchPair(points, RangeSketch(0, 2**20 - 1, width=400_000))  # one exact level
    for sketch in pair.points, pair.ranges:
        with_uniform_updates(sketch, 400_000, 0, 3000, seed)
        with_uniform_updates(sketch, 400_000, -1000, 0, seed)
        sketch.update(range(10), [2**20] * 10)
    return pair


@pytest.mark.slow
@each_kernel
@pytest.mark.parametrize(
    ("operation", "share"),
    [
        pytest.param(lambda a, b: a.points.query(range(100)), 0.1, id="point"),
        pytest.param(lambda a, b: a.top(5, "smallest", "auto", None), 0.1, id="top"),
        pytest.param(lambda a, b: a.points.audit("dual"), 0.1, id="audit"),
        pytest.param(lambda a, b: a.points.epsilon_for(10**6), 0.3, id="epsilon"),
        pytest.param(lambda a, b: a.points.inner_product(b.points, "dual"), 0.1, id="product"),
        pytest.param(lambda a, b: a.points.inner_product(b.points), 0.5, id="calibrated product"),
        pytest.param(lambda a, b: a.ranges.range(5, 10**6), 0.1, id="range"),
        pytest.param(lambda a, b: a == b.copy(), 0.3, id="copy and compare"),
        pytest.param(lambda a, b: a.merge(b), 0.1, id="add"),
        pytest.param(lambda a, b: a.merge(b, negate=True), 0.1, id="subtract"),
        pytest.param(lambda a, b: a.changes_since(b), 0.3, id="changes"),
        pytest.param(lambda a, b: a.store(), 0.3, id="store"),
    ],
)
def test_no_operation_makes_a_64_bit_copy(operation, share):
    pair, other = large_pair(0).copy(), large_pair(0).copy()
    assert pair.used_bytes < 0.26 * pair.nbytes
    with allocating_under(share * pair.nbytes):
        operation(pair, other)


@pytest.mark.slow
@each_kernel
def test_a_restore_makes_no_64_bit_copy():
    stored = large_pair(0).store()
    with allocating_under(0.45 * large_pair(0).nbytes):
        assert SketchPair.load(stored) == large_pair(0)


@pytest.mark.slow
def test_a_quantile_reads_a_large_exact_level_in_blocks():
    keys = np.arange(2**20)
    sketch = RangeSketch(0, 2**20 - 1, width=400_000)
    sketch.update(keys, np.ones_like(keys))
    with allocating_under(sketch.nbytes / 10):
        assert sketch.quantiles([0, 0.25, 1]).estimate == [0, 2**18 - 1, 2**20 - 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("updates_a_key", "buckets_a_commit"), [(1, 1), (3, 60), (100, 1)], ids=str
)
def test_sixty_buckets_of_a_thousand_keys_take_under_20_mb(updates_a_key, buckets_a_commit):
    settings, rng = SketchSettings(topics=("t",), window=60_000), np.random.default_rng(0)

    def count(shard, bucket):
        keys = [f"user-{1000 * bucket + key}" for key in range(1000)]
        for _ in range(min(updates_a_key, 3) if bucket % 20 else updates_a_key):
            deltas = rng.integers(-10_000, 10_000, 1000).tolist()
            add_updates(shard, list(zip(keys, deltas, [60_000 * bucket] * 1000, strict=True)))

    with traced() as retained_bytes:
        total = total_of(settings.new_sketch_pair(), settings.window_spec())
        shard = Shard(total)
        for bucket in range(60):
            count(shard, bucket)
            if (bucket + 1) % buckets_a_commit == 0:
                commit(shard)
        assert len(total.time_buckets) == 60
        assert retained_bytes() < 20e6
    snapshot = total.to_bytes()
    with traced() as retained_bytes:
        restored = Total.from_bytes(snapshot)
        assert retained_bytes() < 20e6
    assert restored.to_bytes() == snapshot


@each_kernel
def test_a_shrunk_bucket_goes_on_as_if_it_had_not_been():
    keys, deltas = signed_zipf(0, 6000, 900)
    buckets = [Bucket(SketchPair(Sketch(0.01, candidates=9, audit_size=40))) for _ in range(2)]
    for part in np.array_split(np.arange(len(keys)), 30):
        for bucket in buckets:
            bucket.sketch_pair.points.update([f"k{key}" for key in keys[part]], deltas[part])
        buckets[0].shrink()
        shrunk, plain = (bucket.sketch_pair.points for bucket in buckets)
        assert shrunk.top(9).keys == plain.top(9).keys
        assert (shrunk + plain).to_bytes() == (plain + plain).to_bytes()
        assert shrunk.copy().to_bytes() == shrunk.to_bytes() == plain.to_bytes()


SKETCHES = {
    "plain": lambda: Sketch(width=9000),
    "with keys": lambda: Sketch(width=9000, candidates=5, audit_size=9),
    "ranges": lambda: RangeSketch(0, 2**20, width=3000),
}


def growing_stream(sketch, seed):
    """Updates that get larger and larger, so that the counters must grow many times."""
    rng = np.random.default_rng(seed)
    keys = rng.integers(0, 2**20, 12_000)
    deltas = rng.integers(-1, 5, len(keys)) << np.arange(len(keys)) // 300
    return [f"k{key}" for key in keys] if sketch.key_type == "text" else keys, deltas


@each_kernel
@pytest.mark.parametrize(
    ("kind", "operation"),
    [*product(SKETCHES, ["update", "add", "subtract"]), ("with keys", "small update")],
)
def test_whichever_allocation_fails_the_sketch_is_as_it_was(kind, operation, monkeypatch):
    monkeypatch.setattr("sketch_core.counters.compact._NARROW_BLOCK_CELLS", 5000)
    for module in "ranges.dyadic", "sketch_state.point_state":
        monkeypatch.setattr(f"sketch_core.{module}.UPDATE_BLOCK", 2500)
    start, other = SKETCHES[kind](), SKETCHES[kind]()
    keys, deltas = growing_stream(start, 0)
    start.update(keys[:200], deltas[-200:])
    other.update(keys, np.minimum(np.abs(deltas), 90))
    other.update(keys[:400], deltas[-400:])
    operate = {
        "update": lambda sketch: sketch.update(keys, deltas),
        "small update": lambda sketch: sketch.update(keys[:4000], deltas[-4000:]),
        "add": lambda sketch: sketch.__iadd__(other),
        "subtract": lambda sketch: sketch.__isub__(other),
    }[operation]
    expected = start.copy()
    operate(expected)
    allocate, failures = layout.allocate, 0

    for allowed in count():
        sketch = start.copy()
        with monkeypatch.context() as patch:
            patch.setattr(layout, "allocate", failing_after(allowed, allocate))
            try:
                operate(sketch)
                break
            except CounterMemoryError:
                failures += 1
        assert sketch.to_bytes() == start.to_bytes()
        operate(sketch)
        assert sketch.to_bytes() == expected.to_bytes()
    assert sketch.to_bytes() == expected.to_bytes()
    assert failures >= 2


def failing_after(allowed, allocate):
    """Return an `allocate` whose later calls ask for more memory than any machine has."""
    calls = count()
    return lambda length, new_layout, slot_count: allocate(
        length, new_layout, slot_count if next(calls) < allowed else 2**55
    )


UNDER_A_LIMIT = """
import resource, numpy as np
from sketch_core import CounterMemoryError, Sketch
sketch, keys = Sketch(width=10**7, depth=5, key_type="int"), np.arange(10**6)
sketch.update(keys[:1000], keys[:1000])
before = sketch.copy()
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 60 * 10**6, resource.RLIM_INFINITY))
try:
    sketch.update(keys, keys)
except CounterMemoryError as error:
    print(isinstance(error, MemoryError), sketch == before, sketch.used_bytes <= before.used_bytes)
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_process_that_is_out_of_memory_gets_a_clear_error_and_keeps_its_sketch():
    printed = subprocess.check_output([sys.executable, "-c", UNDER_A_LIMIT], text=True)
    assert printed.startswith("True True True\nout of memory: a sketch's counters could not get ")
    assert "give the process more memory, or raise epsilon" in printed
