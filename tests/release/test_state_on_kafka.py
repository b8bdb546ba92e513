"""Workers go on from a release's stored state, and write the snapshots that it wrote.

The stored state gets the ids of this broker's topics: snapshots.py says how, and why.
"""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import pytest
from confluent_kafka import TopicCollection, TopicPartition
from confluent_kafka.admin import NewTopic

from tests.support.commands import in_process

from . import snapshots
from .answers import ask_worker, differences, wrong_answers
from .counting import STORED_STEPS, committed_offsets, count_input, delete_through, partition_counts
from .releases import RELEASES
from .running import Worker, consumer_of, new_name, send, topics

_STATE_PARTITIONS = 4
each_form = pytest.mark.parametrize("form", ["state topic", "folder", "export"])


class Seen(NamedTuple):
    """A worker's replies and metrics, once it has counted all that its topics hold."""

    replies: list
    records_read: float
    gaps: float


class Upgrade(NamedTuple):
    """What one worker did on the stored state, before and after the step `later`."""

    at_start: Seen
    later: Seen
    exit_code: int


@pytest.fixture(scope="module", params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def upgrades(kafka, release, tmp_path_factory):
    """An `Upgrade` for each form. The counted records are deleted, so none can be counted again."""
    folder = tmp_path_factory.mktemp("upgrade")
    steps = release.steps()
    counted = [record for step in STORED_STEPS for record in steps[step]]
    requests = [answer["request"] for answer in release.lines("answers.jsonl")]
    with topics(kafka, partition_counts(release)), ExitStack() as stack:
        send(kafka, counted)
        delete_through(kafka, counted)
        workers = []
        for install in _INSTALLERS.values():
            name = new_name()
            flags = install(kafka, release, name, folder)
            worker = Worker(kafka, folder, name, ["--config", release.config, *flags])
            workers.append(stack.enter_context(worker))
        threads = stack.enter_context(ThreadPoolExecutor())
        at_start = list(threads.map(partial(look_at, requests), workers))
        send(kafka, steps["later"])
        later = list(threads.map(partial(look_at, requests), workers))
        exit_codes = list(threads.map(Worker.stop, workers))
    return dict(zip(_INSTALLERS, map(Upgrade, at_start, later, exit_codes), strict=True))


def look_at(requests, worker):
    with worker.client() as client:
        client.checkpoint(fresh=True)
        replies = [ask_worker(client, request) for request in requests]
    return Seen(replies, worker.total("ksketch_records_total"), worker.total("ksketch_view_gaps"))


def install_state_topic(kafka, release, name, _folder):
    topic = f"{name}.state"
    compacted = NewTopic(topic, _STATE_PARTITIONS, config={"cleanup.policy": "compact"})
    kafka.admin.create_topics([compacted])[topic].result(30)
    kafka.wait_for_partitions(topic, _STATE_PARTITIONS)
    records = snapshots.state_records_on(topic_ids(kafka, release), release.state_records())
    send(kafka, [record | {"topic": topic} for record in records])
    commit_offsets(kafka, release, name)
    return []


def install_folder(kafka, release, name, folder):
    copy = folder / "checkpoints" / name
    shutil.copytree(release.checkpoint_dir / release.settings()["name"], copy)
    ids = topic_ids(kafka, release)
    for path in copy.rglob("*.ksketch"):
        path.write_bytes(snapshots.shard_on(ids, path.read_bytes()))
    commit_offsets(kafka, release, name)
    return ["--checkpoint-dir", copy.parent]


def install_export(kafka, release, _name, folder):
    copy = folder / "export.ksketch"
    copy.write_bytes(snapshots.export_on(topic_ids(kafka, release), release.export.read_bytes()))
    return ["--restore-from", copy]


# Each puts one form of the state in place for a deployment, and returns its worker's flags.
_INSTALLERS = {
    "state topic": install_state_topic,
    "folder": install_folder,
    "export": install_export,
}


def topic_ids(kafka, release):
    described = kafka.admin.describe_topics(TopicCollection(list(partition_counts(release))))
    return {topic: str(future.result(30).topic_id) for topic, future in described.items()}


def commit_offsets(kafka, release, group):
    offsets = [TopicPartition(**each) for each in release.document("committed-offsets.json")]
    with consumer_of(kafka, group) as consumer:
        committed = consumer.commit(offsets=offsets, asynchronous=False)
    assert not any(each.error for each in committed)


@each_form
def test_a_worker_gives_the_recorded_answers_and_reads_no_record(release, upgrades, form):
    if wrong := wrong_answers(release.lines("answers.jsonl"), upgrades[form].at_start.replies):
        pytest.fail(wrong, pytrace=False)
    assert upgrades[form].at_start.records_read == 0


@each_form
def test_a_worker_reports_the_gap_that_the_release_accepted(release, upgrades, form):
    topic = release.steps()["lost"][0]["topic"]
    sketches = release.settings()["sketch"]
    affected = {name for name in sketches if topic in sketches[name]["topics"]}
    upgrade = upgrades[form]
    for seen in upgrade.at_start, upgrade.later:
        assert {reply["sketch"] for reply in seen.replies if "gaps" in reply} == affected
        assert seen.gaps == len(affected)


@each_form
def test_a_worker_counts_on_as_the_release_did(release, upgrades, form):
    upgrade = upgrades[form]
    if wrong := wrong_answers(release.lines("later-answers.jsonl"), upgrade.later.replies):
        pytest.fail(wrong, pytrace=False)
    later = [record["topic"] for record in release.steps()["later"]]
    sketches = release.settings()["sketch"].values()
    read_once = sum(later.count(topic) for sketch in sketches for topic in sketch["topics"])
    assert upgrade.later.records_read == read_once
    assert upgrade.exit_code == 0


def test_stored_state_with_its_own_topic_ids_is_rejected_as_of_other_topics(
    kafka, release, tmp_path
):
    name = new_name()
    shutil.copytree(release.checkpoint_dir / release.settings()["name"], tmp_path / name)
    check = ["config", "check", release.config, "--connect", "-b", kafka.address, "--name", name]
    with topics(kafka, partition_counts(release)):
        refusal = in_process(*check, "--checkpoint-dir", tmp_path, status=1)
    assert "created again" in refusal.output


def test_the_same_input_gives_the_released_snapshot_bytes_and_commits(kafka, release, tmp_path):
    """Only a snapshot's topic id and the time when it was taken may differ."""
    name = new_name()
    export = tmp_path / "export.ksketch"
    recorded_offsets = release.document("committed-offsets.json")
    with topics(kafka, partition_counts(release)):
        count_input(kafka, tmp_path, release, {name: ["--checkpoint-dir", tmp_path]})
        where = ["-b", kafka.address, "--name", name, "--checkpoint-dir", tmp_path]
        in_process("export", *where, "-o", export)
        assert committed_offsets(kafka, name, release) == recorded_offsets

    written = snapshots.shards_of(export.read_bytes())
    written |= newest_files(tmp_path / name)
    recorded = snapshots.shards_of(release.export.read_bytes())
    recorded |= newest_files(release.checkpoint_dir / release.settings()["name"])
    assert written.keys() == recorded.keys()
    for place, snapshot in recorded.items():
        body = snapshots.body_of(snapshot)
        same_moment = {each: body[each] for each in ["topic_id", "taken_at_ms"]}
        comparable = snapshots.with_fields(written[place], **same_moment)
        changed = [line[:200] for line in differences(body, snapshots.body_of(comparable))]
        assert not changed, place
        assert comparable == snapshot, place


def newest_files(folder):
    """Each shard's newest snapshot by its path. It names its time buckets by their checksums."""
    newest = {path.parent: path for path in sorted(folder.rglob("*.ksketch"))}
    return {str(path.relative_to(folder)): path.read_bytes() for path in newest.values()}
