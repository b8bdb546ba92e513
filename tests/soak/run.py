"""One fault run, judged against a clean pass over the topic by a plain consumer."""

import random
import time
from collections import Counter

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from tests.support.snapshots import body_of
from tests.support.streams import as_a_worker_would
from tests.support.timed import kept_pairs, points_by_bucket
from tests.support.waiting import wait_until

from .clients import QueryLoop, Traffic
from .faults import WEIGHTS, WEIGHTS_WITH_REPLICAS, Fleet, schedule

PARTITIONS = 6
WINDOW_MS, KEEP, EPSILON = 2000, 8, 0.001
WINDOWS = "--window", f"{WINDOW_MS}ms", "--keep", KEEP, "--window-epsilon", EPSILON


def soak(deployment, count, seed, protocol, kinds=None, windows=True, fetcher="batches"):
    """The seed fixes the records and the faults. Where each fault lands is up to the machine."""
    rng, started = random.Random(seed), time.monotonic()
    weights = WEIGHTS if len(deployment.kafka.nodes) == 1 else WEIGHTS_WITH_REPLICAS
    faults = schedule(rng, count, kinds or list(weights), weights)
    flags = "--fetcher", fetcher, *(WINDOWS if windows else ())
    fleet = Fleet(deployment, PARTITIONS, protocol, random.Random(seed), flags)
    traffic = Traffic(deployment, PARTITIONS, seed)
    with traffic, QueryLoop(deployment, traffic, windows) as queries:
        fleet.wait_for_reply()
        for number, fault in enumerate(faults, 1):
            print(f"{time.monotonic() - started:5.0f} s  fault {number}: {fault}", flush=True)
            getattr(fleet, fault)()
            # Half of the faults strike while the group is still recovering from the last.
            goal = traffic.sent + rng.randrange(3000)
            wait_until(lambda goal=goal: traffic.sent >= goal, "more records have been sent")
            if rng.random() < 0.5:
                fleet.wait_for_reply()
            fleet.check_alive()
    traffic.flush()
    fleet.wait_for_reply("checkpoint")

    partitions = read_topic(deployment, traffic.acknowledged)
    assert sum(map(len, partitions)) == traffic.sent
    (total,) = deployment.export().totals["default"]
    records = [record for partition in partitions for record in partition]
    check_counters(total.all_time.points, as_a_worker_would([record[:2] for record in records]))
    if windows:
        check_buckets(total, records)
    check_answers(queries.answers, partitions, deployment.topic)
    assert queries.errors.keys() <= {"timeout", "unavailable", "expired", "not sent"}, (
        queries.errors
    )
    wait_until(lambda: deployment.committed() == traffic.sent, "the group's offsets are at the end")
    stalls = 0
    for log in deployment.folder.glob("worker-*.log"):
        stalls += log.read_text().count("has records that do not arrive")
        for word in (
            "Traceback",
            "skipping the",
            "finds no snapshot",
            "different logs",
            "lost entries",
        ):
            assert word not in log.read_text(), f"{log} has {word!r}"
    time_ranges = Counter(a.reply["complete"] for a in queries.answers if "span" in a.reply)
    assert not windows or (time_ranges[True] and time_ranges[False])
    print(
        f"Passed in {time.monotonic() - started:.0f} s: {count} faults {dict(Counter(faults))}.\n"
        f"The sketches of {traffic.sent:,} records equal one clean pass.\n"
        f"All {len(queries.answers):,} answers were exact for their positions, "
        f"{time_ranges[True]:,} of them for complete time ranges "
        f"and {time_ranges[False]:,} for incomplete ones. "
        f"Unanswered: {dict(queries.errors) or 'none'}.\n"
        f"With --fetcher {fetcher}, the partitions went through {leader_epochs(deployment)} "
        f"new leader epochs, and workers reconnected after {stalls} stalls."
    )


def leader_epochs(deployment):
    _, cluster = deployment.connect()
    cluster.require([deployment.topic])
    ranges = cluster.offset_ranges(cluster.partitions([deployment.topic]))
    return sum(each.leader_epoch for each in ranges.values())


def read_topic(deployment, ends):
    partitions = [[] for _ in ends]
    consumer = Consumer({"bootstrap.servers": deployment.kafka.address, "group.id": "clean-pass"})
    consumer.assign([TopicPartition(deployment.topic, number, 0) for number in range(len(ends))])

    def all_read():
        for message in consumer.consume(10_000, 0.1):
            assert message.error() is None, message.error()
            record = message.key(), int(message.value()), message.timestamp()[1]
            partitions[message.partition()].append(record)
        return list(map(len, partitions)) == ends

    try:
        wait_until(all_read, "the topic has been read", timeout=300, pause=0)
    finally:
        consumer.close()
    return partitions


def check_counters(stored, one_pass):
    """All but the candidates must be the same, byte for byte."""
    ours, theirs = (body_of(each.to_bytes()) | {"candidates": None} for each in (stored, one_pass))
    assert ours == theirs, f"stored {stored}, not {one_pass}"


def check_buckets(total, records):
    expected = kept_pairs(records, KEEP, WINDOW_MS)
    stored = points_by_bucket(total)
    assert stored.keys() == expected.keys()
    for number, pairs in expected.items():
        check_counters(stored[number], as_a_worker_would(pairs, epsilon=EPSILON))


def check_answers(answers, partitions, topic):
    columns = [np.array([record[1:] for record in records]).T for records in partitions]
    assert any(answer.must_cover for answer in answers)
    for reply, must_cover in answers:
        positions = {int(number): offset for number, offset in reply["positions"][topic].items()}
        covered = np.concatenate(
            [columns[p][:, :offset] for p, offset in positions.items()], axis=1
        )
        deltas, is_whole = answered_from(*covered, reply.get("span"))
        (info,) = reply["results"]
        assert (info["updates"], info["total"]) == (len(deltas), deltas.sum()), reply
        assert reply["complete"] == (is_whole and len(positions) == len(partitions)), reply
        assert all(positions[p] >= offset for p, offset in enumerate(must_cover)), reply


def answered_from(deltas, times, time_range):
    """The deltas that a total has for the span, and whether it has all of the span's."""
    if time_range is None:
        return deltas, True
    starts = times - times % WINDOW_MS
    dropped = np.unique(starts)[:-KEEP]
    kept = (
        ~np.isin(starts, dropped) & (time_range["since"] <= times) & (times < time_range["until"])
    )
    whole = (
        not len(dropped) or dropped[-1] < time_range["since"] or time_range["until"] <= dropped[0]
    )
    return deltas[kept], whole
