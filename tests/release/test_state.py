"""A release's export and checkpoint folder give its answers, with no broker."""

import json

import pytest

from tests.support.commands import in_process

from . import snapshots
from .answers import ask_file, differences, wrong_answers
from .releases import RELEASES

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=str)
each_form = pytest.mark.parametrize("form", ["export", "folder"])


def path_of(release, form):
    return release.export if form == "export" else release.checkpoint_dir


@each_form
def test_stored_files_give_the_recorded_answers(release, form):
    path = path_of(release, form)
    answers = release.lines("answers.jsonl")
    replies = [ask_file(path, answer["request"], ok=answer["reply"]["ok"]) for answer in answers]
    if wrong := wrong_answers(answers, replies):
        pytest.fail(wrong, pytrace=False)


@each_form
def test_inspect_gives_the_recorded_report(release, form):
    report = json.loads(in_process("inspect", "-J", path_of(release, form)).stdout)
    assert not list(differences(release.document(f"inspect-{form}.json"), report))


def test_the_recording_has_both_format_versions_and_deleted_snapshots(release):
    shards = snapshots.shards_of(release.export.read_bytes())
    assert {snapshots.version_of(shard) for shard in shards.values()} >= {1, 2}
    deleted = [record["key"] for record in release.state_records() if record["value"] is None]
    kinds = {key.partition(b"/")[0] for key in deleted}
    assert kinds >= {b"manifest", b"chunk", b"bucket-manifest", b"bucket-chunk"}
