"""Records a release for the tests beside this file.

To record a later release, check it out with no changes to the packages, and run:

    make .venv/.dev
    .venv/bin/python -m tests.release.record

That starts Apache Kafka on loopback and writes tests/release/VERSION/, which the tests find by
themselves. Run them, which also checks the new answers against an exact count, and commit the
folder. If the release has new settings, requests or fields, first add them to scenario.py,
surface.py and surface_on_kafka.py. A folder that exists is never written again.

    ksketch.toml, input.jsonl   the settings and the records; counting.py has the steps
    state-topic.msgpack         every record of the state topic, tombstones included
    committed-offsets.json      the group's offsets, with their metadata
    checkpoints/                the --checkpoint-dir of a second deployment on the same input
    export.ksketch              `ksketch export` of the first
    answers.jsonl               requests and their replies, from the stored state
    later-answers.jsonl         the same, once the step `later` has been counted too
    inspect-*.json              `ksketch inspect -J` of the export and of the folder
    surface/                    the public surface, one fact a line
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import msgpack

import ksketch
from tests.support.apache_kafka import ApacheKafka
from tests.support.commands import in_process

from . import scenario, surface, surface_on_kafka
from .answers import ask_worker
from .counting import committed_offsets, count_input, partition_counts, running
from .releases import HERE, Release
from .running import read, send, topics

# At this confidence the proved bound is beyond the volume, so only the certain bounds are left.
_CERTAIN = {"estimator": "dual", "confidence": 1 - 1e-15}


def main():
    target = HERE / ksketch.__version__
    if target.exists():
        sys.exit(f"release {ksketch.__version__} is recorded already, and is never recorded again")
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        release = Release(scratch / "release")
        release.folder.mkdir()
        release.config.write_text(scenario.CONFIG)
        _write_lines(release.folder / "input.jsonl", scenario.records())
        with ApacheKafka(scratch) as kafka:
            with topics(kafka, partition_counts(release)):
                _record_state(kafka, scratch, release)
            _record_surface(kafka, scratch, release)
        shutil.copytree(release.folder, target)  # this too refuses a folder that exists


def _record_state(kafka, scratch, release):
    name = release.settings()["name"]
    other = f"{name}-in-a-folder"
    folder = scratch / "checkpoints"
    count_input(kafka, scratch, release, {name: [], other: ["--checkpoint-dir", folder]})

    shutil.copytree(folder / other, release.checkpoint_dir / name)
    records = list(_state_records(kafka, f"{name}.state"))
    (release.folder / "state-topic.msgpack").write_bytes(msgpack.packb(records))
    _write(release.folder / "committed-offsets.json", committed_offsets(kafka, name, release))
    in_process("export", "-b", kafka.address, "--name", name, "-o", release.export)
    for form, path in {"export": release.export, "folder": release.checkpoint_dir}.items():
        report = json.loads(in_process("inspect", "-J", path).stdout)
        _write(release.folder / f"inspect-{form}.json", report)

    with running(kafka, scratch, release, {name: []}) as (client,):
        _write_lines(release.folder / "answers.jsonl", _answers(client))
        send(kafka, release.steps()["later"])
        client.checkpoint(fresh=True)
        _write_lines(release.folder / "later-answers.jsonl", _answers(client))


def _record_surface(kafka, scratch, release):
    parts = surface_on_kafka.observe(kafka, scratch)
    for part, observe in surface.PARTS.items():
        folder = scratch / part
        folder.mkdir()
        parts[part] = set(observe(release, folder))
    (release.folder / "surface").mkdir()
    for part, facts in parts.items():
        text = "".join(f"{fact}\n" for fact in sorted(facts))
        (release.folder / "surface" / f"{part}.txt").write_text(text)


def _state_records(kafka, topic):
    for partition in sorted(kafka.admin.list_topics(topic, timeout=30).topics[topic].partitions):
        for message in read(kafka, topic, partition):
            yield {
                "partition": partition,
                "offset": message.offset(),
                "key": message.key(),
                "value": message.value(),
                "headers": message.headers(),
            }


def _answers(client):
    for request in scenario.requests():
        answer = {"request": request, "reply": ask_worker(client, request)}
        if answer["reply"]["ok"] and request["op"] not in {"info", "quantile"}:
            answer["certain"] = ask_worker(client, request | _CERTAIN)["results"]
        yield answer


def _write(path, document):
    path.write_text(json.dumps(document, indent=1) + "\n")


def _write_lines(path, documents):
    path.write_text("".join(json.dumps(each, separators=(",", ":")) + "\n" for each in documents))


if __name__ == "__main__":
    main()
