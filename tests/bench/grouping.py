"""A group on Apache Kafka: recovery from a kill, restores as checkpoints pile up, and scale."""

import tempfile
import time
from pathlib import Path

import numpy as np

from tests.soak.users import Traffic
from tests.support.apache_kafka import ApacheKafka
from tests.support.deployment import (
    SESSION_SECONDS,
    Deployment,
    answerer,
    readiness,
    scrape,
    wait_for_balance,
)
from tests.support.waiting import wait_until

from .figures import memory_bytes, print_header, print_row, spread

KEYS_PER_SHARD = 50_000  # leaves few counters at zero, so snapshots have their full size
WINDOW_SECONDS = 30
DEFAULT_SESSION = "-X", "session.timeout.ms=10000"


class Filled(Deployment):
    def __init__(self, kafka, folder, partitions):
        super().__init__(kafka, Path(tempfile.mkdtemp(dir=folder)), partitions)
        self.partitions = partitions
        rng = np.random.default_rng(0)
        for partition in range(partitions):
            keys = (f"k{key}" for key in rng.integers(0, 10**9, KEYS_PER_SHARD).tolist())
            deltas = rng.integers(-(10**4), 10**4, KEYS_PER_SHARD).tolist()
            self.send(zip(keys, deltas, strict=True), partition=partition)

    def three(self, *flags, **options):
        workers = [self.start(*flags, **options) for _ in range(3)]
        wait_for_balance(workers, self.partitions)
        client = self.client(timeout_seconds=300)
        client.checkpoint(fresh=True)
        return workers, client


def timed(action):
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def total(workers, name):
    return sum(sum(scrape(worker.metrics_url, name)) for worker in workers)


def report_failover(kafka, folder, rounds):
    print_header("protocol", "killed", "group timeout, s", "to a complete fresh answer, s")
    for protocol, flags, timeout in [
        ("classic", DEFAULT_SESSION, 10),
        ("consumer", (), SESSION_SECONDS),
    ]:
        with Filled(kafka, folder, 12) as deployment, Traffic(deployment, 12, seed=0) as traffic:
            workers, client = deployment.three(*flags, protocol=protocol)
            for killed in "the worker that answers", "another":
                seconds = []
                for _ in range(rounds):
                    asked = answerer(workers, client)
                    victim = next(w for w in workers if (w is asked) == (killed != "another"))
                    started = time.perf_counter()
                    victim.process.kill()
                    traffic.wait_for_more()  # so that no snapshot of the dead worker is fresh
                    assert client.info(fresh=True)["complete"]
                    seconds.append(time.perf_counter() - started)
                    workers.remove(victim)
                    workers.append(deployment.start(*flags, protocol=protocol))
                    wait_for_balance(workers, 12)
                print_row(f"`{protocol}`", killed, timeout, spread(seconds, 1))


def report_restores(kafka, folder, rounds):
    titles = "worker's memory, MB", "topic on disk, MB", "restoring, ms", "start to ready, s"
    print_header("checkpoints of each shard", "written, MB", *titles)
    with Filled(kafka, folder, 3) as deployment:
        done, written, producer = 0, 0, deployment.producer()
        for count in (10, 1000):
            worker = deployment.start("--checkpoint-interval", "1h")
            with deployment.client() as client:
                for _ in range(count - done):
                    for partition in range(3):
                        producer.produce(deployment.topic, "1", "k", partition)
                    assert producer.flush(60) == 0
                    client.checkpoint(fresh=True)
            done = count
            written += total([worker], "ksketch_checkpoint_bytes_total")
            memory = memory_bytes(worker.process.pid, "VmRSS")
            assert worker.stop() == 0
            stored = kafka.stored_bytes(f"{deployment.name}.state")
            restoring, ready = zip(*(restart(deployment) for _ in range(rounds)), strict=True)
            sizes = (f"{size / 1e6:,.0f}" for size in (written, memory, stored))
            print_row(f"{count:,}", *sizes, spread(restoring, 0), spread(ready))


def restart(deployment):
    """Milliseconds from assignment to restore for the mean partition, and seconds until ready."""
    started = time.perf_counter()
    worker = deployment.start()
    wait_until(lambda: readiness(worker)[0] == 200, "it is ready")
    ready = time.perf_counter() - started
    assert worker.log.count("restored at offset") == 3
    restoring = total([worker], "ksketch_restore_duration_seconds_sum") / 3
    assert worker.stop() == 0
    return 1000 * restoring, ready


def report_scale(kafka, folder):
    titles = "snapshot, MB", "to save one, ms", "checkpoint traffic, MB/s"
    print_header("partitions", "largest worker, MB", *titles, "`point`, ms", "fresh `point`, ms")
    for partitions in (12, 120):
        with Filled(kafka, folder, partitions) as deployment, Traffic(deployment, partitions, 0):
            workers, client = deployment.three(*DEFAULT_SESSION)
            names = "checkpoint_bytes_total", "checkpoints_total", "checkpoint_duration_seconds_sum"
            before = [total(workers, f"ksketch_{name}") for name in names]
            started, plain = time.perf_counter(), []
            while time.perf_counter() - started < WINDOW_SECONDS:
                time.sleep(0.5)  # the pace of a dashboard
                plain.append(1000 * timed(lambda: client.point(["k7"])))  # noqa: B023
            seconds = time.perf_counter() - started
            size, count, saving = (
                total(workers, f"ksketch_{name}") - earlier
                for name, earlier in zip(names, before, strict=True)
            )
            fresh = []
            for _ in range(15):
                time.sleep(0.5)
                fresh.append(1000 * timed(lambda: client.point(["k7"], fresh=True)))  # noqa: B023
            memory = max(memory_bytes(worker.process.pid, "VmHWM") for worker in workers)
            print_row(
                partitions,
                f"{memory / 1e6:.0f}",
                f"{size / count / 1e6:.2f}",
                f"{1000 * saving / count:.0f}",
                f"{size / seconds / 1e6:.2f}",
                *(spread(each, 0) for each in (plain, fresh)),
            )


def report(rounds):
    with tempfile.TemporaryDirectory() as folder, ApacheKafka(Path(folder)) as kafka:
        report_failover(kafka, folder, rounds)
        report_restores(kafka, folder, rounds)
        report_scale(kafka, folder)
