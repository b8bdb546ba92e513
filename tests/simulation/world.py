"""One seeded run: workers on the real commit log and stores, with faults, and what must hold.

Only Kafka and the clock are simulated. An observer reads every entry as it lands, with no fault.
"""

import random
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from unittest.mock import patch

import numpy as np

from ksketch.errors import StoreError
from ksketch.logs import capture_warnings
from ksketch.store import log_client
from ksketch.store.log_client import LogClient, NoIntactSnapshotError
from sketch_core import Sketch
from sketch_core.base_sketch import state_of
from sketch_core.groups import leaders
from sketch_core.groups.group_keys import hash_names
from sketch_core.shards import commit_log
from sketch_core.worker_api import (
    ALL_TIME,
    BaseEntry,
    Bucket,
    CommitEntry,
    PartitionState,
    SketchPair,
    TopicPartition,
    Total,
    UpdateBatch,
    WindowSpec,
    pack_keys,
    sum_by_sign,
)

from .scheduler import Scheduler, Task
from .stores import SKETCH, InFolder, InTopic

PARTITIONS = [TopicPartition("topic", number) for number in range(4)]
KEYS, RECORDS, WIDTH, BUCKET_MS, KEEP = 60, 4000, 64, 40, 3
WORKERS, CALM_ROUNDS = 3, 5
GROUPS = 4  # one more than are tracked
SMALL_GROUPS = {
    "GROUP_TABLE_WIDTH": 8,
    "SHARED_CAPACITY": 0,
    "TIME_BUCKET_SHARED_CAPACITY": 0,
    "MIN_UNPRUNED_KEYS": 10,
}


class ViolationError(AssertionError):
    """One of the protocol's promises is broken. The message begins with which."""


def require(condition, promise, detail=""):
    if not condition:
        raise ViolationError(f"{promise} {detail}")


def new_sketch_pair(has_groups):
    """With groups the keys are text, but a key's number still serves as its hash."""
    key_type = "text" if has_groups else "int"
    points = Sketch(key_type=key_type, width=WIDTH, depth=2, candidates=2, audit_size=8)
    return SketchPair.with_groups(points, GROUPS - 1, 1) if has_groups else SketchPair(points)


def raw_keys_of(keys):
    return [b"%d\x1f%d" % (key % GROUPS, key) for key in keys.tolist()]


class Worker:
    """Counts its partitions from wherever its shard has them, as a restored partition does."""

    def __init__(self, world):
        self.world, self.rng = world, world.rng
        self.client = LogClient(world.place.store(), SKETCH)
        self.partitions = world.new_assignment()
        self.frozen_for = 0
        self._has_paused = False  # whether it has counted without a contested partition
        self.task = Task(world.scheduler, self._run)

    def start(self):
        self.client.store.refresh()
        if self.client.catch_up() is None:
            self.client.write_base(self.world.empty_total())
        self.client.maintain(if_outweighed=False)

    def count(self, partitions):
        shard = self.client.log.shard
        self._has_paused = bool(shard.contested)
        for partition in partitions:
            if partition in shard.contested:
                continue
            state = shard.partitions.get(partition)
            start = state.offset if state else 0
            end = min(start + self.rng.choice([1, 3, 25]), RECORDS)
            keys, deltas, times = self.world.records[partition.number][:, start:end].copy()
            raw_keys = raw_keys_of(keys) if self.world.has_groups else []
            batch = UpdateBatch(keys, deltas, pack_keys(raw_keys), times)
            shard.add(partition, PartitionState(None, end, updates=end), batch, sum_by_sign(deltas))

    def checkpoint(self):
        self.client.checkpoint()
        self.world.on_durable(self.client.durable)
        if self._has_paused:
            self.client.log.shard.retry_contested()
        self.client.maintain(if_outweighed=True)

    def follow(self):
        self.client.store.refresh()
        self.client.maintain(if_outweighed=False)
        self.world.on_durable(self.client.durable)

    def _run(self):
        while True:
            with suppress(StoreError):
                self.start()
                break
        while not self.world.is_calm:
            self.world.scheduler.pause()
            with suppress(StoreError):
                self.count([each for each in self.partitions if self.rng.random() < 0.7])
                self.rng.choice([self.checkpoint, self.checkpoint, self.follow])()
            self.world.check_counters(self.client.log.shard.live())


class World:
    def __init__(self, seed, stack):
        self.rng = rng = random.Random(seed)
        self.events = Counter()
        self.scheduler = Scheduler()
        self.is_calm, self.may_go_back, self.is_damaged = False, False, False
        self.has_groups = seed % 20 == 19
        self._is_observing = False
        self._failure_rate = rng.choice([0, 0.01, 0.04])
        self._window = rng.choice([None, WindowSpec(BUCKET_MS, KEEP, None, WIDTH, None)])
        self._high_water = {}

        draws = np.random.default_rng(seed)
        shape = len(PARTITIONS), RECORDS
        keys = draws.zipf(1.3, shape) % KEYS
        times = np.maximum(np.arange(RECORDS) - draws.integers(0, 2 * BUCKET_MS, shape), 0)
        self.records = np.stack([keys, draws.integers(-9, 10, shape), times], axis=1)

        limits = {
            "MAX_INLINE_BYTES": rng.choice([0, 900, 10**6]),
            "MIN_COMMIT_WEIGHT": rng.choice([0, 10**4]),
            "MIN_WEIGHT_BETWEEN_BASES": rng.choice([0, 0, 3 * 10**4]),
        }
        stack.enter_context(patch.multiple(commit_log, **limits))
        stack.enter_context(patch.multiple(leaders, **SMALL_GROUPS))
        stack.enter_context(patch.object(log_client, "now_ms", lambda: 1))
        self.warnings = stack.enter_context(capture_warnings())
        self.place = rng.choice([InTopic, InTopic, InFolder])(self, stack)
        self.observer = LogClient(self.place.store(), SKETCH)
        self.workers = [Worker(self) for _ in range(WORKERS)]
        stack.callback(lambda: [worker.task.kill() for worker in self.workers])

    def empty_total(self):
        buckets = {ALL_TIME: Bucket(new_sketch_pair(self.has_groups))}
        return Total(SKETCH, {"format": "text"}, buckets, self._window)

    def new_assignment(self):
        """Any partitions, whoever else has them."""
        return self.rng.sample(PARTITIONS, self.rng.choice([1, 1, 2, 3]))

    # What the stores call.

    def note(self, event):
        self.events[event] += 1

    def io(self):
        if not self._is_observing and self.rng.random() < 0.3:
            self.scheduler.pause()

    def maybe_fail(self, fault):
        if not (self._is_observing or self.is_calm) and self.rng.random() < self._failure_rate:
            self.note(fault)
            raise StoreError(fault)

    def on_append(self):
        self.note("append")
        with self._observing():
            self.observer.store.refresh()
            self.observer.catch_up()
        if not self.may_go_back:
            for partition, offset in self._high_water.items():
                now = self.observer.durable.get(partition)
                require(now and now.offset >= offset, "A durable position went back:", partition)
        self._high_water = {p: state.offset for p, state in self.observer.durable.items()}

    # The promises.

    def on_durable(self, durable):
        """A worker would commit these offsets to the group now."""
        for partition, state in () if self.may_go_back else durable.items():
            is_durable = state.offset <= self._high_water.get(partition, -1)
            require(is_durable, "A position was called durable, and is not:", partition)

    def check_new_reader(self):
        with self._observing():
            reader = LogClient(self.place.store(), SKETCH)
            reader.store.refresh()
            try:
                total = reader.catch_up()
            except NoIntactSnapshotError as error:
                raise ViolationError(f"Every durable position went back: {error}") from None
        if total is not None:
            self.check_counters(total)
        offsets = {partition: state.offset for partition, state in reader.durable.items()}
        agrees = self.may_go_back or offsets == self._high_water
        require(agrees, "A durable position went back:", f"{offsets}, not {self._high_water}")
        return reader

    def check_counters(self, total):
        parts = [self.records[p.number][:, : state.offset] for p, state in total.partitions.items()]
        keys, deltas, times = np.concatenate([self.records[0][:, :0], *parts], axis=1)
        numbers = times // BUCKET_MS
        kept = np.unique(numbers)[-KEEP:].tolist() if self._window else []
        if self.may_go_back and total.dropped:  # a lost commit may have had newer buckets
            kept = [number for number in kept if number > total.dropped.highest]
        require(total.time_buckets == kept, "The counters do not match the positions:", kept)
        for number, bucket in total.buckets.items():
            chosen = slice(None) if number == ALL_TIME else numbers == number
            check_bucket(bucket.sketch_pair.points, keys[chosen], deltas[chosen], self.may_go_back)
            if self.has_groups:
                check_groups(bucket.sketch_pair.groups, keys[chosen], deltas[chosen])

    # The run.

    def run_with_faults(self, steps):
        rng = self.rng
        damage_at = rng.randrange(3 * steps)  # so a third of the runs have damage
        for step in range(steps):
            number = rng.randrange(WORKERS)
            worker, draw = self.workers[number], rng.random()
            if step == damage_at:
                self._damage()
            elif draw < 0.01:
                self.note("crash")
                worker.task.kill()
                self.workers[number] = Worker(self)
            elif draw < 0.025:
                self.note("freeze")
                worker.frozen_for = rng.choice([10, 40, 80])
            elif draw < 0.04:
                worker.partitions = self.new_assignment()
            elif draw < 0.1:
                self.place.background()
            elif draw < 0.11:
                self.check_new_reader()
            elif worker.frozen_for:
                worker.frozen_for -= 1
            else:
                worker.task.step()

    def run_calmly(self):
        """Owners still overlap, and always commit in one order, so the same one always loses."""
        self.is_calm = True
        for worker in self.workers:
            while not worker.task.is_done:
                worker.task.step()
        newcomer = Worker(self)  # it finds any damage that the running workers have read past
        newcomer.task.kill()
        newcomer.start()
        for number, worker in enumerate(self.workers):
            worker.follow()
            worker.partitions = [PARTITIONS[0], PARTITIONS[number + 1]]
        before = {}
        for number in range(CALM_ROUNDS):
            if number == 1:  # by now every worker has heard of any loss
                before = dict(self.check_new_reader().durable)
            for worker in self.workers:
                worker.count(worker.partitions)
            for worker in self.workers:
                worker.checkpoint()
                for other in self.workers:
                    other.client.store.refresh()
                    other.client.catch_up()
        self._check_outcome(before)

    def _check_outcome(self, before):
        final = self.check_new_reader().durable
        for partition in PARTITIONS:
            start = before[partition].offset if partition in before else 0
            has_moved = partition in final and final[partition].offset > start
            require(has_moved, "A partition made no progress:", partition)
        for worker in self.workers:
            worker.follow()
            require(worker.client.durable == final, "The readers disagree.")
            self.check_counters(worker.client.log.total)
        require(
            self.is_damaged or not self.warnings, "Damage was seen, and none done:", self.warnings
        )
        self.note(type(self.place).__name__)
        self.events["base"] += self.observer.log.base.body.number

    def _damage(self):
        """Spoil one entry or blob. A base's own blobs have a spare, so those may lose nothing."""
        reader = self.check_new_reader().log
        if reader.total is None or reader.needs_base:
            return
        entries = [each for each in reader._entries if each.place > reader.base.body.covers]
        index, body = self.rng.choice([reader.base, self.rng.choice(entries)])
        self.is_damaged = True
        if isinstance(body, BaseEntry) and self.rng.random() < 0.7:
            self.note("damaged base")
            self.place.damage_blob(self.rng.choice([body.total, body.buckets[0][1]]).name)
        elif isinstance(body, CommitEntry) and body.blobs and self.rng.random() < 0.5:
            self.note("damaged commit")
            self.may_go_back = True
            with suppress(FileNotFoundError):
                self.place.damage_blob(body.blobs[0].name)
        else:
            self.note("damaged entry")
            self.may_go_back = True
            self.place.damage_entry(index)
        self.check_new_reader()

    @contextmanager
    def _observing(self):
        was_observing, self._is_observing = self._is_observing, True
        try:
            yield
        finally:
            self._is_observing = was_observing


def check_bucket(points, keys, deltas, has_lost_commits):
    """The counters and the audit sample are those of one pass, and the unranked bound holds."""
    expected = Sketch(key_type=points.key_type, width=WIDTH, depth=2, audit_size=8)
    SketchPair(expected).add(keys, deltas, [])
    require(points == expected, "The counters do not match the positions:", points)
    ours, theirs = (state_of(each).sample.flushed_copy() for each in (points, expected))
    samples = [
        dict(zip(s.key_hashes.tolist(), s.totals.tolist(), strict=True)) for s in (ours, theirs)
    ]
    same_sample = ours.threshold == theirs.threshold and samples[0] == samples[1]
    if has_lost_commits:  # their keys may be in the sample, with nothing, and lower its threshold
        exact = np.bincount(keys, deltas, KEYS)
        same_sample = all(total == exact[key] for key, total in samples[0].items())
    require(same_sample, "The audit sample does not match the positions.")
    pool = state_of(points).pool
    is_unranked = np.bincount(keys, minlength=KEYS) > 0
    is_unranked[pool.keys.key_hashes] = False
    if pool.evicted_bounds is None:
        require(not is_unranked.any(), "A key is missing from the candidates.")
        return
    for sign, bound in zip([1, -1], pool.evicted_bounds, strict=True):
        volumes = np.bincount(keys, np.maximum(sign * deltas, 0), KEYS)
        require(volumes[is_unranked].max(initial=0) <= bound, "The unranked bound does not hold.")


def check_groups(groups, keys, deltas):
    """Every key's volume lies within the bounds that its group has for it."""
    volumes = np.stack([np.bincount(keys, np.maximum(s * deltas, 0), KEYS) for s in (1, -1)], -1)
    names = [b"%d" % number for number in range(GROUPS)]
    pool = groups._pool_with(hash_names(names), names)
    least, most = pool.volume_bounds(hash_names(names)[np.arange(KEYS) % GROUPS], np.arange(KEYS))
    require(((least <= volumes) & (volumes <= most)).all(), "A group's bounds do not hold.")


def simulate(seed, steps=300):
    """Make one run. Return how often each fault and event happened."""
    with ExitStack() as stack:
        world = World(seed, stack)
        try:
            world.run_with_faults(steps)
            world.run_calmly()
        except Exception as error:
            error.add_note(f"The seed was {seed}.")
            raise
        return world.events
