"""Measures several workers beside the last release: partitions, recovery and `top`."""

import time
from functools import partial

import numpy as np

from tests.soak.clients import Traffic
from tests.support.deployment import SESSION_SECONDS, answerer, wait_for_balance
from tests.support.streams import short_lived
from tests.support.timed import MINUTE

from . import streams
from .backlog import Backlog, broker, metric_sum
from .measuring import memory_bytes, time_call
from .peers import install
from .tables import median_and_range, print_header, print_row
from .time_windows import KEEP, WINDOW_FLAGS

RECORDS = 2_400_000  # of as many keys, whatever the number of partitions
TRAFFIC_PER_STEP = 500  # about 10,000 records a second, so that every commit is a whole table
LIGHT_TRAFFIC_PER_STEP = 5
TRAFFIC_SECONDS = 30
QUERY_PAUSE_SECONDS = 0.5  # about the pace of a dashboard
DEFAULT_SESSION = "-X", "session.timeout.ms=10000"
NOW, RELEASE = "now", "the release"


def distinct_keys(count):
    rng = np.random.default_rng(0)
    return streams.Stream(rng.integers(0, 10**9, count), rng.integers(-(10**4), 10**4, count))


class Group:
    """Three new workers of one build, which have caught up and checkpointed."""

    def __init__(self, backlog, environment, *flags, **options):
        self.backlog = backlog
        backlog.name += ".n"
        self._partitions = len(backlog.connect()[1].end_offsets([backlog.topic]))
        flags = "--name", backlog.name, *flags
        self.launch = partial(backlog.launch, *flags, environment=environment, **options)
        self.workers = [self.launch() for _ in range(3)]
        self.balance()
        self.client = backlog.client(timeout_seconds=300)
        self.client.checkpoint(fresh=True)

    def balance(self):
        wait_for_balance(self.workers, self._partitions, timeout=300)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.process.kill()
            worker.process.wait()

    def time_point_query(self, **options):
        time.sleep(QUERY_PAUSE_SECONDS)
        milliseconds, _ = time_call(self.client.point, ["k7"], **options)
        return milliseconds

    def written(self):
        return metric_sum(self.workers, "ksketch_checkpoint_bytes_total")


def report_partitions(kafka, folder, builds):
    print_header(
        "partitions",
        "build",
        "peak memory of the largest worker, MB",
        "checkpoint traffic, MB/s",
        "`point`, ms",
        "fresh `point`, ms",
    )
    for partitions in 4, 120, 1000:
        with Backlog(kafka, folder, "text", partitions=partitions) as backlog:
            backlog.fill(distinct_keys(RECORDS))
            for build, environment in builds.items():
                with (
                    Group(backlog, environment, *DEFAULT_SESSION) as group,
                    Traffic(backlog, partitions, seed=0, per_step=TRAFFIC_PER_STEP),
                ):
                    before, started = group.written(), time.perf_counter()
                    query_ms = []
                    while time.perf_counter() - started < TRAFFIC_SECONDS:
                        query_ms.append(group.time_point_query())
                    traffic = (group.written() - before) / (time.perf_counter() - started)
                    fresh_ms, started = [], time.perf_counter()
                    while time.perf_counter() - started < TRAFFIC_SECONDS / 2:
                        fresh_ms.append(group.time_point_query(fresh=True))
                    memory = max(memory_bytes(each.process.pid, "VmHWM") for each in group.workers)
                cells = median_and_range(query_ms, 1), median_and_range(fresh_ms, 0)
                print_row(
                    f"{partitions:,}", build, f"{memory / 1e6:,.0f}", f"{traffic / 1e6:.2f}", *cells
                )


def report_light_traffic(kafka, folder):
    """Time queries while the broker, which shares the cores, has few partitions to append to."""
    print_header("partitions", "`point`, ms", "fresh `point`, ms", "Kafka's `list_offsets`, ms")
    for partitions in 4, 1000:
        with Backlog(kafka, folder, "text", partitions=partitions) as backlog:
            backlog.fill(distinct_keys(RECORDS // 4))
            with (
                Group(backlog, None, *DEFAULT_SESSION) as group,
                Traffic(backlog, partitions, seed=0, per_step=LIGHT_TRAFFIC_PER_STEP),
            ):
                cluster = backlog.connect()[1]
                timings = [
                    [group.time_point_query() for _ in range(20)],
                    [group.time_point_query(fresh=True) for _ in range(20)],
                    [time_call(cluster.end_offsets, [backlog.topic])[0] for _ in range(20)],
                ]
            print_row(f"{partitions:,}", *(median_and_range(each, 1) for each in timings))


def report_full_buckets(kafka, folder):
    """The release refuses these settings, or runs out of memory, so it is not run."""
    print_header("one worker, 120 partitions, 60 full buckets", "peak memory, MB")
    with Backlog(kafka, folder, "text", partitions=120) as backlog:
        count = KEEP * 60_000
        since = (int(time.time() * 1000) // MINUTE - KEEP) * MINUTE
        backlog.fill(distinct_keys(count), since + np.arange(count) * KEEP * MINUTE // count)
        for title in "counting the hour as one backlog", "started again":
            worker = backlog.start(*WINDOW_FLAGS)
            client = backlog.client(timeout_seconds=300)
            client.checkpoint(fresh=True)
            assert client.info(since=since)["results"][0]["updates"] == count
            client.top(since=since)
            print_row(title, f"{memory_bytes(worker.process.pid, 'VmHWM') / 1e6:,.0f}")
            assert worker.stop() == 0


def report_recovery(kafka, folder, builds, rounds):
    print_header(
        "group protocol", "session timeout, s", "killed worker", *(f"{b}, s" for b in builds)
    )
    with (
        Backlog(kafka, folder, "text", partitions=12).fill(distinct_keys(RECORDS // 4)) as backlog,
        Traffic(backlog, 12, seed=0) as traffic,
    ):
        for protocol, flags, timeout in (
            ("classic", DEFAULT_SESSION, 10),
            ("consumer", (), SESSION_SECONDS),
        ):
            cells = {"the answering worker": [], "another": []}
            for environment in builds.values():
                with Group(backlog, environment, *flags, protocol=protocol) as group:
                    for title, row in cells.items():
                        seconds = [time_recovery(group, traffic, title) for _ in range(rounds)]
                        row.append(median_and_range(seconds, 1))
            for title, row in cells.items():
                print_row(f"`{protocol}`", timeout, title, *row)


def time_recovery(group, traffic, whom):
    """Return the seconds from kill -9 to a complete `fresh` reply."""
    killed = answerer(group.workers, group.client)
    if whom == "another":
        killed = next(worker for worker in group.workers if worker is not killed)
    started = time.perf_counter()
    killed.process.kill()
    traffic.wait_for_more()  # so that no checkpoint of the dead worker is fresh
    assert group.client.info(fresh=True)["complete"]
    seconds = time.perf_counter() - started
    group.workers.remove(killed)
    group.workers.append(group.launch())
    group.balance()
    return seconds


def report_recall(kafka, folder, builds):
    """A key is right if its exact total is at least the twentieth largest."""
    print_header("top-20 recall, 3 workers, 12 partitions", "partitioned", *builds)
    count = 500_000
    for title, stream in {
        streams.REAL: streams.flights(328_521),
        streams.ZIPF: streams.zipf(count),
        "99% churn": streams.Stream(*short_lived(0, count, 50_000)),
    }.items():
        numbers, totals = stream.totals
        leaders = set(stream.texts(numbers[totals >= np.sort(totals)[-20]]))
        for partitioner, how in ("consistent_random", "by key"), ("random", "at random"):
            with Backlog(kafka, folder, "text", partitions=12) as backlog:
                recalls = []
                for environment in builds.values():
                    recalls.append(_recall(backlog, environment, stream, partitioner, leaders))
                print_row(title, how, *(f"{recall:.2f}" for recall in recalls))


def _recall(backlog, environment, stream, partitioner, leaders):
    """Feed the stream to running workers, in ten parts with a checkpoint after each."""
    with Group(backlog, environment, "--from", "end") as group:
        for part in np.array_split(np.arange(len(stream)), 10):
            backlog.fill(stream.part(part[0], part[-1] + 1), partitioner=partitioner)
            group.client.checkpoint(fresh=True)
        results = group.client.top(20, fresh=True)["results"]
    return sum(result["key"] in leaders for result in results) / 20


def report(section, rounds):
    with broker() as (kafka, folder):
        if section == "light":
            report_light_traffic(kafka, folder)
            report_full_buckets(kafka, folder)
            return
        builds = {NOW: None, RELEASE: install.release_environment()}
        if section == "partitions":
            report_partitions(kafka, folder, builds)
        if section == "recovery":
            report_recovery(kafka, folder, builds, rounds)
        if section == "recall":
            report_recall(kafka, folder, builds)
