"""One fault run, judged against a clean pass over the topic by a plain consumer."""

import itertools
import random
import time
from collections import Counter

from confluent_kafka import Consumer, TopicPartition

from tests.support.streams import as_a_worker_would
from tests.support.waiting import wait_until

from .faults import WEIGHTS, Fleet, schedule
from .users import Asker, Traffic

PARTITIONS = 6


def soak(deployment, count, seed, protocol, kinds=tuple(WEIGHTS)):
    """The seed fixes the records and the faults. Where each fault lands is up to the machine."""
    rng, started = random.Random(seed), time.monotonic()
    faults = schedule(rng, count, kinds)
    fleet = Fleet(deployment, PARTITIONS, protocol, random.Random(seed))
    traffic = Traffic(deployment, PARTITIONS, seed)
    with traffic, Asker(deployment, traffic) as asker:
        fleet.settle()
        for number, fault in enumerate(faults, 1):
            print(f"{time.monotonic() - started:5.0f} s  fault {number}: {fault}", flush=True)
            getattr(fleet, fault)()
            # Half of the faults strike while the group is still recovering from the last.
            goal = traffic.sent + rng.randrange(3000)
            wait_until(lambda goal=goal: traffic.sent >= goal, "more records have been sent")
            if rng.random() < 0.5:
                fleet.settle()
            fleet.check_alive()
    traffic.flush()
    fleet.settle("checkpoint")

    partitions = read_topic(deployment, traffic.acknowledged)
    assert sum(map(len, partitions)) == traffic.sent
    shards = deployment.archive().entries
    for number, records in enumerate(partitions):
        stored = shards["default", deployment.topic, number].summaries.points
        one_pass = as_a_worker_would(records)
        assert stored.to_bytes() == one_pass.to_bytes(), f"stored {stored}, not {one_pass}"
    check_answers(asker.answers, partitions, deployment.topic)
    assert asker.errors.keys() <= {"timeout", "unavailable", "expired", "not sent"}, asker.errors
    wait_until(lambda: deployment.committed() == traffic.sent, "the group's offsets are at the end")
    for log in deployment.folder.glob("worker-*.log"):
        for word in ("Traceback", "passing over", "finds no snapshot"):
            assert word not in log.read_text(), f"{log} has {word!r}"
    print(
        f"Passed in {time.monotonic() - started:.0f} s: {count} faults {dict(Counter(faults))}.\n"
        f"The sketches of {traffic.sent:,} records equal one clean pass.\n"
        f"All {len(asker.answers):,} answers were exact for their positions. "
        f"Unanswered: {dict(asker.errors) or 'none'}."
    )


def read_topic(deployment, ends):
    partitions = [[] for _ in ends]
    consumer = Consumer({"bootstrap.servers": deployment.kafka.address, "group.id": "clean-pass"})
    consumer.assign([TopicPartition(deployment.topic, number, 0) for number in range(len(ends))])

    def all_read():
        for message in consumer.consume(10_000, 0.1):
            assert message.error() is None, message.error()
            partitions[message.partition()].append((message.key(), int(message.value())))
        return list(map(len, partitions)) == ends

    try:
        wait_until(all_read, "the topic has been read", timeout=300, pause=0)
    finally:
        consumer.close()
    return partitions


def check_answers(answers, partitions, topic):
    sums = [[0, *itertools.accumulate(delta for _, delta in records)] for records in partitions]
    assert any(answer.must_cover for answer in answers)
    for reply, must_cover in answers:
        positions = {int(number): offset for number, offset in reply["positions"][topic].items()}
        (info,) = reply["results"]
        exact = sum(positions.values()), sum(sums[p][offset] for p, offset in positions.items())
        assert (info["updates"], info["total"]) == exact, reply
        assert reply["complete"] == (len(positions) == len(partitions)), reply
        assert all(positions[p] >= offset for p, offset in enumerate(must_cover)), reply
