"""Tries a worker's start without creating or writing anything, for `ksketch config check`.

`check_offline` builds the decoders and the Kafka clients, which validate their own settings, and
contacts no server. `dry_run` (--connect) runs the start's own steps against the real cluster and
snapshots, on a store that keeps its writes in memory. So it rejects what a start would reject, with
the same messages.
"""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from prometheus_client import CollectorRegistry

from sketch_core.worker_api import BucketId, ShardId

from ..decoding.decoder import Decoder
from ..errors import StoreError
from ..event_metrics import Metrics
from ..kafka.admin import ClusterAdmin
from ..kafka.client_factory import ClientFactory
from ..kafka.internal_topics import prepare_dead_letter_topic, prepare_state_topic
from ..kafka.state_topic_client import open_store
from ..logs import capture_warnings
from ..settings.model import Settings
from ..state.prepare_store import prepare_snapshots
from ..state.restore import PartitionRestorer, RestoreRequest
from ..store.snapshot_reader import ValidatingReader
from ..store.snapshot_store import CheckpointRequests, SnapshotStore
from .startup_checks import check_inputs

_OAUTH_PREFIX = "sasl.oauthbearer."


class DryRunReport(NamedTuple):
    """What a dry run has found. `ksketch config check` prints the fields under these names."""

    partitions: dict[str, int]  # how many each input topic has
    topics_to_create: list[str]
    stored_shards: int  # those that the settings name
    bytes_in_all: int  # the memory that the shards can need
    warnings: list[str]  # those that a start would log


@capture_warnings()  # the clients warn that they have no brokers
def check_offline(settings: Settings) -> None:
    """Build each decoder and client that a worker would. Raise SettingsError if that fails."""
    clients = ClientFactory(_offline_properties(settings.properties))
    names = settings.names
    for sketch in settings.sketches.values():
        Decoder(sketch, settings.schema_registry).close()
    # Each kind of client has its own tuning, which a user's property may clash with.
    clients.admin()
    clients.producer()
    clients.group_consumer(names.name, lambda *_: None, lambda _: None).close()
    clients.record_consumer(names.name).close()
    clients.request_reply_consumer(names.control).close()
    if settings.checkpoint_dir is None:
        clients.state_producer()
        clients.manifest_consumer(names.name).close()
        clients.chunk_consumer(names.name).close()
    if settings.dead_letter_topic_in_use is not None:
        clients.dead_letter_producer()


def dry_run(settings: Settings) -> DryRunReport:
    """Run a start's checks and restores. Raise what the start would raise, or return a report."""
    names = settings.names
    folder = settings.checkpoint_dir
    clients = ClientFactory(settings.properties)
    cluster = ClusterAdmin(clients)
    cluster.connect(settings.topics[0])
    with capture_warnings() as warnings, ExitStack() as stack:
        needed_bytes = check_inputs(settings, cluster)
        missing_topics = _check_internal_topics(settings, cluster)
        store = None
        if folder is not None:
            _check_writable(folder / names.name)
        if names.state not in missing_topics:
            store = open_store(names, folder, clients, cluster, stack)
        stored_shards = _restore_all(settings, store, cluster)
    partitions = {topic: len(cluster.partitions([topic])) for topic in settings.topics}
    return DryRunReport(partitions, missing_topics, stored_shards, needed_bytes, warnings)


def _offline_properties(properties: Mapping[str, str]) -> dict[str, str]:
    """Change the properties so that a client contacts no server.

    Otherwise a new client would at once connect to its brokers, and fetch a token or a ticket.
    """
    offline = {**properties, "bootstrap.servers": "", "sasl.kerberos.min.time.before.relogin": "0"}
    if offline.get(f"{_OAUTH_PREFIX}metadata.authentication.type", "none").lower() != "none":
        # A cloud's own login has its address built in, so none of its properties can be tried.
        return {
            name: value for name, value in offline.items() if not name.startswith(_OAUTH_PREFIX)
        }
    token_url = f"{_OAUTH_PREFIX}token.endpoint.url"
    if token_url in offline:
        offline[token_url] = "nowhere://"  # no such scheme, so nothing is sent
    return offline


def _check_internal_topics(settings: Settings, cluster: ClusterAdmin) -> list[str]:
    """Check the deployment's own topics that exist, and return those that a start would create."""
    names = settings.names
    state_topic = names.state if settings.checkpoint_dir is None else None
    dead_letter_topic = settings.dead_letter_topic_in_use
    topics = [names.control, names.replies, state_topic, dead_letter_topic]
    missing = [topic for topic in topics if topic is not None and not cluster.exists(topic)]
    # For a topic that exists, these two functions only check its configuration.
    if state_topic is not None and state_topic not in missing:
        prepare_state_topic(cluster, state_topic)
    if dead_letter_topic is not None and dead_letter_topic not in missing:
        prepare_dead_letter_topic(cluster, dead_letter_topic)
    return missing


def _check_writable(folder: Path) -> None:
    """Raise StoreError unless this user can create the folder, or write to it and those in it."""
    ancestors = [folder, *folder.absolute().parents]
    paths = [next(path for path in ancestors if os.path.lexists(path))]
    for parent, subfolders, _ in os.walk(folder):
        paths.extend(Path(parent, name) for name in subfolders)
    for path in paths:
        if not (os.access(path, os.R_OK | os.W_OK | os.X_OK) and path.is_dir()):
            raise StoreError(
                f"cannot keep checkpoints in {folder}: {path} is not a folder that this user may "
                "write to; check --checkpoint-dir, and its owner"
            )


def _restore_all(settings: Settings, store: SnapshotStore | None, cluster: ClusterAdmin) -> int:
    """Restore every partition, one at a time. Return how many of the shards were in the store."""
    dry_store = DryRunStore(store, f"topic {settings.names.state}")
    metrics = Metrics(CollectorRegistry(), settings)
    snapshot_reader = ValidatingReader(settings.sketches, dry_store, metrics)
    dry_store.refresh()
    stored_shards = sum(map(snapshot_reader.is_configured, dry_store.shards()))
    prepare_snapshots(settings, snapshot_reader, cluster)
    restorer = PartitionRestorer(settings, snapshot_reader, cluster)
    for partition in cluster.partitions(settings.topics):
        # A worker looks twice before it reports a truncated log. A dry run looks only once.
        restorer.restore(RestoreRequest(partition, seemed_truncated=True))
    return stored_shards


class DryRunStore:
    """A `SnapshotStore` that reads a real one, keeps its writes in memory, and deletes nothing."""

    def __init__(self, real: SnapshotStore | None, location: str) -> None:
        """Wrap `real`, which is None if a start would first create the store, at `location`."""
        self._real = real
        self._location = location
        self._snapshots: dict[ShardId, dict[int, bytes]] = {}
        self._buckets: dict[ShardId, dict[BucketId, bytes]] = {}

    def save(self, shard: ShardId, revision: int, snapshot: bytes) -> None:
        self._snapshots.setdefault(shard, {})[revision] = snapshot

    def prune(self, shard: ShardId, below: int) -> None:
        pass

    def refresh(self) -> None:
        if self._real:
            self._real.refresh()

    def shards(self) -> list[ShardId]:
        stored = self._real.shards() if self._real else []
        return sorted({*stored, *self._snapshots})

    def revisions(self, shard: ShardId) -> list[int]:
        stored = self._real.revisions(shard) if self._real else []
        return sorted({*stored, *self._snapshots.get(shard, ())}, reverse=True)

    def load(self, shard: ShardId, revision: int) -> bytes | None:
        in_memory = self._snapshots.get(shard, {}).get(revision)
        if in_memory is None and self._real:
            return self._real.load(shard, revision)
        return in_memory

    def save_bucket(self, shard: ShardId, bucket_id: BucketId, data: bytes) -> None:
        self._buckets.setdefault(shard, {})[bucket_id] = data

    def buckets(self, shard: ShardId) -> set[BucketId]:
        stored = self._real.buckets(shard) if self._real else set()
        return {*stored, *self._buckets.get(shard, ())}

    def load_bucket(self, shard: ShardId, bucket_id: BucketId) -> bytes | None:
        in_memory = self._buckets.get(shard, {}).get(bucket_id)
        if in_memory is None and self._real:
            return self._real.load_bucket(shard, bucket_id)
        return in_memory

    def prune_buckets(self, shard: ShardId, is_outdated: Callable[[int], bool]) -> None:
        pass

    def locate(self, shard: ShardId) -> str:
        return self._real.locate(shard) if self._real else self._location

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        pass

    def checkpoint_requests(self) -> CheckpointRequests:
        return {}
