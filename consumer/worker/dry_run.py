"""A worker's start against the real cluster and snapshots, with nothing created or written.

It runs the start's own steps on a `DryRunStore`, so it refuses what they refuse, in their words.

Builds a worker's decoders and clients, which check their own settings, and contacts nobody.

A store that only seems to be written to, so that a start can be tried on real snapshots.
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
from ..kafka.admin import ClusterAdmin
from ..kafka.client_factory import ClientFactory
from ..kafka.internal_topics import prepare_dead_letter_topic, prepare_state_topic
from ..kafka.state_topic import open_store
from ..logs import capture_warnings
from ..metrics import Metrics
from ..settings.model import Settings
from ..state.restore import PartitionRestorer, RestoreRequest
from ..state.startup import prepare_snapshots
from ..store.snapshot_reader import ValidatingReader
from ..store.snapshot_store import CheckpointRequests, SnapshotStore
from .service import check_inputs

_OAUTH = "sasl.oauthbearer."


@capture_warnings()  # the clients complain that they are unplugged
def check_offline(settings: Settings) -> None:
    clients, names = ClientFactory(_unplugged(settings.properties)), settings.names
    for sketch in settings.sketches.values():
        Decoder(sketch, settings.schema_registry).close()
    # Each kind has its own tuning, which a user's property may clash with.
    clients.admin()
    clients.producer()
    clients.group_consumer(names.name, lambda *_: None, lambda _: None).close()
    clients.record_consumer(names.name).close()
    clients.message_consumer(names.control).close()
    if settings.checkpoint_dir is None:
        clients.state_producer()
        clients.manifest_consumer(names.name).close()
        clients.chunk_consumer(names.name).close()
    if settings.dead_letter_topic_in_use is not None:
        clients.dead_letter_producer()


def _unplugged(properties: Mapping[str, str]) -> dict[str, str]:
    """As soon as it is built, a client calls its brokers, and fetches a token or a ticket."""
    kept = {**properties, "bootstrap.servers": "", "sasl.kerberos.min.time.before.relogin": "0"}
    if kept.get(f"{_OAUTH}metadata.authentication.type", "none").lower() != "none":
        # A cloud's own login has an address built in, so none of it can be tried.
        return {name: value for name, value in kept.items() if not name.startswith(_OAUTH)}
    if f"{_OAUTH}token.endpoint.url" in kept:
        kept[f"{_OAUTH}token.endpoint.url"] = "nowhere://"  # no such scheme, so nothing is sent
    return kept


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


class DryRunStore:
    """Reads `real`. What is saved stays in memory, and nothing is deleted."""

    def __init__(self, real: SnapshotStore | None, place: str) -> None:
        """`real` is None where the store is yet to be made, at `place`."""
        self._real, self._place = real, place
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
        saved = self._snapshots.get(shard, {}).get(revision)
        return self._real.load(shard, revision) if self._real and saved is None else saved

    def save_bucket(self, shard: ShardId, bucket_id: BucketId, data: bytes) -> None:
        self._buckets.setdefault(shard, {})[bucket_id] = data

    def buckets(self, shard: ShardId) -> set[BucketId]:
        stored = self._real.buckets(shard) if self._real else set()
        return {*stored, *self._buckets.get(shard, ())}

    def load_bucket(self, shard: ShardId, bucket_id: BucketId) -> bytes | None:
        saved = self._buckets.get(shard, {}).get(bucket_id)
        return self._real.load_bucket(shard, bucket_id) if self._real and saved is None else saved

    def prune_buckets(self, shard: ShardId, is_outdated: Callable[[int], bool]) -> None:
        pass

    def locate(self, shard: ShardId) -> str:
        return self._real.locate(shard) if self._real else self._place

    def post_checkpoint_requests(self, requests: CheckpointRequests) -> None:
        pass

    def checkpoint_requests(self) -> CheckpointRequests:
        return {}
