"""A worker's start against the real cluster and snapshots, with nothing created or written.

It runs the start's own steps on a `DryRunStore`, so it refuses what they refuse, in their words.
"""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from prometheus_client import CollectorRegistry

from .errors import StoreError
from .instruments import Metrics
from .kafka.clients import ClientFactory
from .kafka.cluster import ClusterAdmin
from .kafka.stores import open_store
from .kafka.topics import prepare_dead_letter_topic, prepare_state_topic
from .logs import capture_warnings
from .service import check_inputs
from .settings.model import Settings
from .state.dry_store import DryRunStore
from .state.loader import ValidatingReader
from .state.restorer import PartitionRestorer, RestoreRequest
from .state.startup import prepare_snapshots
from .state.store import SnapshotStore


class DryRunReport(NamedTuple):
    partitions: dict[str, int]  # by topic
    topics_to_create: list[str]
    stored_shards: int  # of these settings
    bytes_in_all: int
    warnings: list[str]  # that a start would log


def dry_run(settings: Settings) -> DryRunReport:
    names, folder = settings.names, settings.checkpoint_dir
    clients = ClientFactory(settings.properties)
    cluster = ClusterAdmin(clients)
    cluster.connect(settings.topics[0])
    with capture_warnings() as warnings, ExitStack() as stack:
        needed = check_inputs(settings, cluster)
        absent = _check_own_topics(settings, cluster)
        store = None
        if folder is not None:
            _check_writable(folder / names.name)
        if names.state not in absent:
            store = open_store(names, folder, clients, cluster, stack)
        stored = _restore(settings, store, cluster)
    partitions = {topic: len(cluster.partitions([topic])) for topic in settings.topics}
    return DryRunReport(partitions, absent, stored, needed, warnings)


def _check_own_topics(settings: Settings, cluster: ClusterAdmin) -> list[str]:
    """Returns those that are missing. To prepare one that exists is only to check it."""
    names, letters = settings.names, settings.dead_letter_topic_in_use
    state = names.state if settings.checkpoint_dir is None else None
    own = filter(None, [names.control, names.replies, state, letters])
    absent = [topic for topic in own if not cluster.exists(topic)]
    for topic, prepare in (state, prepare_state_topic), (letters, prepare_dead_letter_topic):
        if topic is not None and topic not in absent:
            prepare(cluster, topic)
    return absent


def _check_writable(folder: Path) -> None:
    nearest = next(each for each in [folder, *folder.absolute().parents] if os.path.lexists(each))
    inside = (Path(at, name) for at, names, _ in os.walk(folder) for name in names)
    for each in nearest, *inside:
        if not (os.access(each, os.R_OK | os.W_OK | os.X_OK) and each.is_dir()):
            raise StoreError(
                f"cannot keep checkpoints in {folder}: {each} is not a folder that this user may "
                "write to; check --checkpoint-dir, and its owner"
            )


def _restore(settings: Settings, store: SnapshotStore | None, cluster: ClusterAdmin) -> int:
    """Every partition, one at a time. Returns how many of the shards were stored."""
    dry = DryRunStore(store, f"topic {settings.names.state}")
    loader = ValidatingReader(settings.sketches, dry, Metrics(CollectorRegistry(), settings))
    dry.refresh()
    stored = sum(map(loader.is_configured, dry.shards()))
    prepare_snapshots(settings, loader, cluster)
    restorer = PartitionRestorer(settings, loader, cluster)
    for partition in cluster.partitions(settings.topics):
        restorer.restore(
            RestoreRequest(partition, seemed_truncated=True)
        )  # there is no second look
    return stored
