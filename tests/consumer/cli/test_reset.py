"""The parts of `ksketch reset` that need no broker."""

import shutil
from concurrent.futures import Future
from unittest.mock import Mock

import pytest
from confluent_kafka import KafkaError, KafkaException

from ksketch.errors import ClusterError
from ksketch.kafka.deletion import DeploymentAdmin
from ksketch.settings.model import DeploymentNames
from ksketch.store.directory_store import DirectoryStore
from tests.support import ROOT
from tests.support.commands import in_process
from tests.support.passes import checkpointed
from tests.support.rig import Rig


def files_in(folder):
    return {path for path in folder.rglob("*") if path.is_file()}


def test_all_files_of_workers_are_deleted_with_their_folders_but_not_the_one_above(tmp_path):
    root = tmp_path / "shop"
    checkpointed(root, 100)
    shutil.copytree(ROOT / "tests/golden/windowed-folder-v2", root, dirs_exist_ok=True)
    (root / "default/+blobs/9-0123456789abcdef.00ff.partial").touch()
    store = DirectoryStore(root)
    store.post_checkpoint_requests({})
    assert set(store.files()) == files_in(root)
    store.delete_files()
    assert list(tmp_path.iterdir()) == []


def test_other_files_stay_and_the_next_worker_starts_from_nothing(tmp_path):
    root = tmp_path / "shop"
    for other in tmp_path / "shop.eu", root / "nested":
        checkpointed(other, 100)
    for name in (
        "notes.txt",
        "default/+log/1.entry",
        "default/+blobs/a.blob",
        "default/a/0/b.ksketch",
    ):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    others = files_in(tmp_path)
    checkpointed(root, 100)
    DirectoryStore(root).delete_files()
    assert files_in(tmp_path) == others
    assert Rig(root, seed=1).assign(0).starts == {0: 0}


@pytest.mark.parametrize(
    ("kind", "code", "remedy"),
    [
        ("topic", KafkaError.TOPIC_DELETION_DISABLED, "set delete.topic.enable=true"),
        ("group", KafkaError.NON_EMPTY_GROUP, "a worker has started"),
    ],
)
def test_a_deletion_that_the_brokers_refuse_gets_its_remedy(kind, code, remedy):
    failed = Future()
    failed.set_exception(KafkaException(KafkaError(code)))
    clients = Mock(redact=str)
    brokers = clients.admin()
    brokers.delete_topics.return_value = brokers.delete_consumer_groups.return_value = {"x": failed}
    admin = DeploymentAdmin(DeploymentNames("shop"), clients)
    with pytest.raises(ClusterError, match=f"cannot delete {kind} x: .*; {remedy}"):
        getattr(admin, f"delete_{kind}")("x")


def test_the_deployment_must_be_named():
    assert "which deployment to reset" in in_process("reset", "--yes", status=2).output
