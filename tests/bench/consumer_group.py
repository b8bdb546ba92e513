"""Measures several workers: recovery after kill -9, restore time, and scaling with partitions."""

import tempfile
import time
from pathlib import Path

import numpy as np

from tests.soak.clients import Traffic
from tests.support.deployment import (
    SESSION_SECONDS,
    Deployment,
    answerer,
    readiness,
    wait_for_balance,
)
from tests.support.waiting import wait_until

from .backlog import broker, metric_sum
from .measuring import memory_bytes, time_call
from .tables import median_and_range, print_header, print_row

KEYS_PER_SHARD = 50_000  # leaves few counters at zero, so snapshots have their full size
TRAFFIC_SECONDS = 30
QUERY_PAUSE_SECONDS = 0.5  # about the pace of a dashboard
DEFAULT_SESSION = "-X", "session.timeout.ms=10000"


class FilledDeployment(Deployment):
    """A deployment whose topic starts with KEYS_PER_SHARD random keys in each partition."""

    def __init__(self, kafka, folder, partitions):
        super().__init__(kafka, Path(tempfile.mkdtemp(dir=folder)), partitions)
        self.partitions = partitions
        rng = np.random.default_rng(0)
        for partition in range(partitions):
            keys = (f"k{key}" for key in rng.integers(0, 10**9, KEYS_PER_SHARD).tolist())
            deltas = rng.integers(-(10**4), 10**4, KEYS_PER_SHARD).tolist()
            self.send(zip(keys, deltas, strict=True), partition=partition)

    def start_three_workers(self, *flags, **options):
        """Return three workers that have caught up and checkpointed, and a client."""
        workers = [self.start(*flags, **options) for _ in range(3)]
        wait_for_balance(workers, self.partitions)
        client = self.client(timeout_seconds=300)
        client.checkpoint(fresh=True)
        return workers, client


def report_recovery(kafka, folder, rounds):
    print_header(
        "group protocol",
        "killed worker",
        "session timeout, s",
        "time to a complete `fresh` reply, s",
    )
    for protocol, flags, timeout in [
        ("classic", DEFAULT_SESSION, 10),
        ("consumer", (), SESSION_SECONDS),
    ]:
        with (
            FilledDeployment(kafka, folder, 12) as deployment,
            Traffic(deployment, 12, seed=0) as traffic,
        ):
            workers, client = deployment.start_three_workers(*flags, protocol=protocol)
            for title, kills_answerer in ("the answering worker", True), ("another", False):
                seconds = []
                for _ in range(rounds):
                    answering = answerer(workers, client)
                    another = next(worker for worker in workers if worker is not answering)
                    killed = answering if kills_answerer else another
                    started = time.perf_counter()
                    killed.process.kill()
                    traffic.wait_for_more()  # so that no snapshot of the dead worker is fresh
                    assert client.info(fresh=True)["complete"]
                    seconds.append(time.perf_counter() - started)
                    workers.remove(killed)
                    workers.append(deployment.start(*flags, protocol=protocol))
                    wait_for_balance(workers, 12)
                print_row(f"`{protocol}`", title, timeout, median_and_range(seconds, 1))


def report_restores(kafka, folder, rounds):
    print_header(
        "checkpoints of each shard",
        "written, MB",
        "worker's memory, MB",
        "topic on disk, MB",
        "restore time, ms",
        "time from start to ready, s",
    )
    with FilledDeployment(kafka, folder, 3) as deployment:
        producer = deployment.producer()
        checkpoints_done = 0
        written = 0
        for checkpoints in 10, 1000:
            worker = deployment.start("--checkpoint-interval", "1h")
            with deployment.client() as client:
                for _ in range(checkpoints - checkpoints_done):
                    for partition in range(3):
                        producer.produce(deployment.topic, "1", "k", partition)
                    assert producer.flush(60) == 0
                    client.checkpoint(fresh=True)
            checkpoints_done = checkpoints
            written += metric_sum([worker], "ksketch_checkpoint_bytes_total")
            memory = memory_bytes(worker.process.pid, "VmRSS")
            assert worker.stop() == 0
            stored = kafka.stored_bytes(f"{deployment.name}.state")
            restarts = [time_restart(deployment) for _ in range(rounds)]
            restore_ms, ready_seconds = zip(*restarts, strict=True)
            print_row(
                f"{checkpoints:,}",
                *(f"{size / 1e6:,.0f}" for size in (written, memory, stored)),
                median_and_range(restore_ms, 0),
                median_and_range(ready_seconds),
            )


def time_restart(deployment):
    """Start a worker. Return a partition's mean restore time in ms, and the seconds until ready."""
    started = time.perf_counter()
    worker = deployment.start()
    wait_until(lambda: readiness(worker)[0] == 200, "the worker is ready")
    ready_seconds = time.perf_counter() - started
    assert worker.log.count("restored at offset") == 3
    restore_seconds = metric_sum([worker], "ksketch_restore_duration_seconds_sum") / 3
    assert worker.stop() == 0
    return 1000 * restore_seconds, ready_seconds


def time_point_query(client, **options):
    time.sleep(QUERY_PAUSE_SECONDS)
    milliseconds, _ = time_call(client.point, ["k7"], **options)
    return milliseconds


def checkpoint_totals(workers):
    """Return the bytes, the number and the seconds of all the workers' checkpoints so far."""
    names = "checkpoint_bytes_total", "checkpoints_total", "checkpoint_duration_seconds_sum"
    return np.array([metric_sum(workers, f"ksketch_{name}") for name in names])


def report_partitions(kafka, folder):
    print_header(
        "partitions",
        "memory of the largest worker, MB",
        "one snapshot, MB",
        "time to save one, ms",
        "checkpoint traffic, MB/s",
        "`point`, ms",
        "fresh `point`, ms",
    )
    for partitions in 12, 120:
        with (
            FilledDeployment(kafka, folder, partitions) as deployment,
            Traffic(deployment, partitions, seed=0),
        ):
            workers, client = deployment.start_three_workers(*DEFAULT_SESSION)
            before = checkpoint_totals(workers)
            started = time.perf_counter()
            query_ms = []
            while time.perf_counter() - started < TRAFFIC_SECONDS:
                query_ms.append(time_point_query(client))
            seconds = time.perf_counter() - started
            written, snapshots, save_seconds = checkpoint_totals(workers) - before
            fresh_query_ms = [time_point_query(client, fresh=True) for _ in range(15)]
            memory = max(memory_bytes(worker.process.pid, "VmHWM") for worker in workers)
            print_row(
                partitions,
                f"{memory / 1e6:.0f}",
                f"{written / snapshots / 1e6:.2f}",
                f"{1000 * save_seconds / snapshots:.0f}",
                f"{written / seconds / 1e6:.2f}",
                median_and_range(query_ms, 0),
                median_and_range(fresh_query_ms, 0),
            )


def report(rounds):
    with broker() as (kafka, folder):
        report_recovery(kafka, folder, rounds)
        report_restores(kafka, folder, rounds)
        report_partitions(kafka, folder)
