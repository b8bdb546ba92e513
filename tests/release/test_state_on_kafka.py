"""Workers go on from a release's stored state, and count as it counted.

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

from ksketch.store.exports import read_snapshots
from sketch_core.worker_api import add_totals
from tests.support.commands import in_process

from . import snapshots
from .answers import ask_worker, differences, wrong_answers
from .counting import STORED_STEPS, committed_offsets, count_input, delete_through, partition_counts
from .exact import ExactCount
from .releases import RELEASES
from .running import Worker, consumer_of, new_name, send, topics

_STATE_PARTITIONS = 4
_FEW_CANDIDATES = 6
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
    pairs = list(zip(release.lines("later-answers.jsonl"), upgrade.later.replies, strict=True))
    same = [(answer, reply) for answer, reply in pairs if not has_few_candidates(release, answer)]
    if wrong := wrong_answers(*zip(*same, strict=True)):
        pytest.fail(wrong, pytrace=False)
    later = [record["topic"] for record in release.steps()["later"]]
    sketches = release.settings()["sketch"].values()
    read_once = sum(later.count(topic) for sketch in sketches for topic in sketch["topics"])
    assert upgrade.later.records_read == read_once
    assert upgrade.exit_code == 0


def has_few_candidates(release, answer):
    """Whether this is a `top` whose list depended on the release's candidates in each partition."""
    request = answer["request"]
    return (
        request["op"] == "top"
        and release.settings()["sketch"][request["sketch"]].get("candidates") == _FEW_CANDIDATES
    )


@each_form
def test_with_few_candidates_top_has_the_same_leaders_and_a_bound_on_the_rest(
    release, upgrades, form
):
    pairs = zip(release.lines("later-answers.jsonl"), upgrades[form].later.replies, strict=True)
    pairs = [(answer, reply) for answer, reply in pairs if has_few_candidates(release, answer)]
    assert pairs
    steps = release.steps()
    counted = [each for step in [*STORED_STEPS, "later"] if step != "lost" for each in steps[step]]
    for answer, reply in pairs:
        leaders = answer["reply"] | {"results": answer["reply"]["results"][:3]}
        del leaders["unranked_bound"]
        assert not list(differences(leaders, reply | {"results": reply["results"][:3]}))
        settings = release.settings()["sketch"][answer["request"]["sketch"]]
        totals = ExactCount(settings, counted).totals()
        listed = {result["key"] for result in reply["results"]}
        sign = 1 if reply["order"] == "largest" else -1
        for result in answer["reply"]["results"]:
            if result["key"] not in listed:
                assert sign * float(totals[result["key"]]) <= sign * reply["unranked_bound"]


def test_stored_state_with_its_own_topic_ids_is_rejected_as_of_other_topics(
    kafka, release, tmp_path
):
    name = new_name()
    shutil.copytree(release.checkpoint_dir / release.settings()["name"], tmp_path / name)
    check = ["config", "check", release.config, "--connect", "-b", kafka.address, "--name", name]
    with topics(kafka, partition_counts(release)):
        refusal = in_process(*check, "--checkpoint-dir", tmp_path, status=1)
    assert "created again" in refusal.output


def test_the_same_input_gives_the_released_counters_and_commits(kafka, release, tmp_path):
    name = new_name()
    export = tmp_path / "export.ksketch"
    with topics(kafka, partition_counts(release)):
        count_input(kafka, tmp_path, release, {name: ["--checkpoint-dir", tmp_path]})
        where = ["-b", kafka.address, "--name", name, "--checkpoint-dir", tmp_path]
        in_process("export", *where, "-o", export)
        assert committed_offsets(kafka, name, release) == release.document("committed-offsets.json")

    recorded = read_snapshots(release.export).totals
    for path in export, tmp_path / name:
        written = read_snapshots(path).totals
        assert written.keys() == recorded.keys()
        for sketch, (total,) in written.items():
            expected = add_totals(recorded[sketch])
            kept = expected.time_buckets[-expected.window.keep :] if expected.window else []
            assert total.time_buckets == kept
            for number, bucket in total.buckets.items():
                pair = expected.buckets[number].sketch_pair
                assert bucket.sketch_pair.points == pair.points
                assert bucket.sketch_pair.ranges == pair.ranges
            assert accounts_of(total) == accounts_of(expected)


def accounts_of(total):
    return {
        partition: (state.offset, state.updates, state.tombstones, state.rejected, state.gaps)
        for partition, state in total.partitions.items()
    }
