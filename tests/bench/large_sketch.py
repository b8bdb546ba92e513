"""Measures large tables: small checkpoints of one, and one with 100 million keys."""

import tempfile
from pathlib import Path

import numpy as np

from ksketch.state.checkpoint import MIN_SECONDS_BETWEEN_BASES
from tests.support.rig import Rig, messages

from .backlog import Backlog, broker, metric_sum
from .backlog_size import cycling_batches
from .measuring import memory_bytes, time_call
from .tables import print_header, print_row

KEYS = 10**8
EPSILON = 2e-7


def report_small_checkpoints():
    """Checkpoint 1,000 updates at a time into a full table, from one base to the next."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder), epsilon=1e-6).assign(0)
        log = rig.logs["default"].log

        def count_and_checkpoint(count):
            keys = (f"user-{key}" for key in rng.integers(0, 10**9, count).tolist())
            records = zip(keys, rng.integers(-(10**4), 10**4, count).tolist(), strict=True)
            rig.drain(messages(records, start=rig.counted().offset or 0))
            rig.now += MIN_SECONDS_BETWEEN_BASES
            assert rig.checkpoint()

        for _ in range(10):
            count_and_checkpoint(10**6)
        base = rig.write_base().logs["default"].log.base
        before, checkpoints = rig.metric("checkpoint_bytes_total"), 0
        while log.base == base:
            count_and_checkpoint(1000)
            checkpoints += 1
        mean = (rig.metric("checkpoint_bytes_total") - before) / checkpoints
        whole = len(rig.counted().sketch_pair.points.to_bytes())
    print_header("checkpoints between bases", "mean, with the base, KB", "a whole snapshot, KB")
    print_row(f"{checkpoints:,}", f"{mean / 1e3:,.0f}", f"{whole / 1e3:,.0f}")


def report_many_keys():
    flags = "--format", "packed", "--key-type", "int", "--epsilon", EPSILON
    asked = list(range(0, KEYS, KEYS // 10_000 + 1))
    with broker() as (kafka, folder), Backlog(kafka, folder, "packed", "int") as backlog:
        backlog.emit(cycling_batches(KEYS, KEYS))
        worker, client = backlog.start(*flags), backlog.client(timeout_seconds=600)
        ingest_ms, reply = time_call(client.info, fresh=True)
        (info,) = reply["results"]
        assert info["updates"] == KEYS
        checkpoint_ms, _ = time_call(client.checkpoint)
        written = metric_sum([worker], "ksketch_checkpoint_bytes_total")
        peak = memory_bytes(worker.process.pid, "VmHWM")
        worker.process.kill()

        restart_ms, worker = time_call(backlog.start, *flags)
        results = client.point(asked, fresh=True)["results"]
        assert metric_sum([worker], "ksketch_records_total") == 0
        exact = [key % 7 - 3 for key in asked]
        pairs = list(zip(results, exact, strict=True))
        error = np.mean([abs(result["estimate"] - total) for result, total in pairs])
        coverage = np.mean([result["low"] <= total <= result["high"] for result, total in pairs])
        idle_ms, _ = time_call(client.point, [1])
        restarted_peak = memory_bytes(worker.process.pid, "VmHWM")
        backlog.emit([([1], [1])])
        changed_ms, _ = time_call(client.point, [1], fresh=True)

    print_header(f"{KEYS:,} keys at epsilon {EPSILON}", "result")
    for title, cell in {
        "counters": f"{info['used_bytes'] / 1e6:,.0f} MB, of at most {info['bytes'] / 1e6:,.0f}",
        "distinct keys, by the sketch": f"{info['distinct_keys']:,}",
        "from joining the group to a `fresh` reply": f"{ingest_ms / 1000:.0f} s",
        "the checkpoint after that": f"{checkpoint_ms / 1000:.0f} s",
        "written in all": f"{written / 1e6:,.0f} MB",
        "peak memory while counting": f"{peak / 1e6:,.0f} MB",
        "start after kill -9, until it joins the group": f"{restart_ms / 1000:.0f} s",
        "peak memory of that start": f"{restarted_peak / 1e6:,.0f} MB",
        "`point`, with no update since the last query": f"{idle_ms:.0f} ms",
        "fresh `point`, after an update": f"{changed_ms:,.0f} ms",
        "mean error of 10,000 keys, whose totals are -3 to 3": f"{error:.2f}",
        "share of those inside their intervals": f"{coverage:.4f}",
    }.items():
        print_row(title, cell)


def report():
    report_small_checkpoints()
    report_many_keys()
