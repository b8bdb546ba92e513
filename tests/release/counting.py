"""Takes workers through a release's input. The recording and the tests do it in the same way.

The steps of the input are:

    first, second   each is counted and checkpointed, and then the workers stop
    lost            is written, and deleted before any worker has read it
    third           is counted under --accept-gaps. The stored state is from this point
    later           is for a worker that has started on the stored state
"""

from contextlib import ExitStack, contextmanager

from confluent_kafka import TopicPartition

from .running import Worker, consumer_of, send

STORED_STEPS = ["first", "second", "lost", "third"]


def partition_counts(release):
    """How many partitions each input topic has."""
    counts = {}
    for topic, partition in end_offsets(release.lines("input.jsonl")):
        counts[topic] = max(counts.get(topic, 0), partition + 1)
    return counts


def end_offsets(records):
    """The offset after the last of these records, by topic and partition."""
    return {(record["topic"], record["partition"]): record["offset"] + 1 for record in records}


def delete_through(kafka, records):
    """Delete these records and all before them, as retention would."""
    for (topic, partition), end in end_offsets(records).items():
        kafka.delete_records(topic, partition, end)


def committed_offsets(kafka, group, release):
    """The group's offset in each input partition, with its metadata."""
    partitions = [TopicPartition(*each) for each in end_offsets(release.lines("input.jsonl"))]
    with consumer_of(kafka, group) as consumer:
        committed = consumer.committed(partitions, timeout=30)
    fields = ["topic", "partition", "offset", "metadata"]
    return [{field: getattr(each, field) for field in fields} for each in committed]


@contextmanager
def running(kafka, folder, release, deployments, *flags):
    """A client for each deployment, whose worker takes its last checkpoint afterwards.

    `deployments` has each one's own flags, by its name.
    """
    with ExitStack() as stack:
        workers = []
        for name, own_flags in deployments.items():
            worker = Worker(kafka, folder, name, ["--config", release.config, *own_flags, *flags])
            workers.append(stack.enter_context(worker))
        yield [stack.enter_context(worker.client()) for worker in workers]
        for worker in workers:
            assert worker.stop() == 0, worker.logs()


def count_input(kafka, folder, release, deployments):
    """Leave each deployment's store as it is after the step `third`."""
    steps = release.steps()
    with running(kafka, folder, release, deployments) as clients:
        for step in "first", "second":
            send(kafka, steps[step])
            for client in clients:
                client.checkpoint(fresh=True)
    send(kafka, steps["lost"] + steps["third"])
    delete_through(kafka, steps["lost"])
    with running(kafka, folder, release, deployments, "--accept-gaps") as clients:
        for client in clients:
            client.checkpoint(fresh=True)
