"""Restores one partition: which shards to go on from, and at what offset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sketch_core.shard import Shard, ShardId

from ..clock import now_ms
from ..errors import ClusterError, StateError
from ..logs import log
from ..records.runs import TopicPartition
from ..settings.model import Settings
from .gaps import accept_gap, find_gap, gap_error
from .loader import RECOUNT_REMEDY, ValidatingReader
from .source import ClusterMetadata, OffsetRange, same_topic
from .tenure import OwnedShard


@dataclass
class RestoreRequest:
    """A partition to restore, and what earlier attempts have found."""

    partition: TopicPartition
    held: Sequence[OwnedShard] = ()  # its shards, if this worker has just stopped folding into them
    refused: bool = False  # they stopped because the broker would not read on
    seemed_truncated: bool = False
    vanished: bool = False  # its topic was created again without it; it may be added later


class RestoredPartition(NamedTuple):
    partition: TopicPartition
    owned_shards: list[OwnedShard]
    start: int  # the offset to read from


class PartitionRestorer:
    def __init__(
        self, settings: Settings, loader: ValidatingReader, cluster: ClusterMetadata
    ) -> None:
        self._settings, self._loader, self._cluster = settings, loader, cluster

    def restore(self, request: RestoreRequest) -> RestoredPartition | None:
        """None while the partition does not exist."""
        self._loader.store.refresh()
        every = (ShardId(sketch, *request.partition) for sketch in self._settings.sketches)
        owned_shards = [
            self._load(shard_id) for shard_id in every if self._loader.is_configured(shard_id)
        ]
        if self._has_vanished(
            request, [owned_shard.shard for owned_shard in [*owned_shards, *request.held]]
        ):
            return None
        # After the loads: a snapshot saved in between would seem to lie beyond the end.
        offset_range = self._cluster.offset_range(request.partition)
        held = {owned_shard.shard.id: owned_shard for owned_shard in request.held}
        owned_shards = [
            _newer_of(each, held.get(each.shard.id), offset_range) for each in owned_shards
        ]

        shards = [owned_shard.shard for owned_shard in owned_shards]
        if any(shard.offset is None for shard in shards):
            self._check_recounts(request.partition, shards, offset_range)
        for shard in shards:
            self._place(request, shard, offset_range)
        starts = (owned_shard.shard.offset for owned_shard in owned_shards)
        return RestoredPartition(
            request.partition,
            owned_shards,
            min(offset_range.low if o is None else o for o in starts),
        )

    def _has_vanished(self, request: RestoreRequest, shards: list[Shard]) -> bool:
        topic = request.partition.topic
        topic_id = self._cluster.current_topic_id(topic)
        old = [shard for shard in shards if not same_topic(shard.topic_id, topic_id)]
        if not old or request.partition in self._cluster.end_offsets([topic]):
            return False
        if not self._settings.accept_gaps:
            raise gap_error(old[0], "recreated", OffsetRange(topic_id, 0, 0))
        if not request.vanished:
            log.warning(
                "%s is gone from its topic; answers keep its last checkpoint", request.partition
            )
        request.vanished = True
        for owned_shard in request.held:
            owned_shard.savable = False
        return True

    def _load(self, shard_id: ShardId) -> OwnedShard:
        listed = self._loader.store.revisions(shard_id)
        shard = self._loader.latest(shard_id) or self._loader.empty_shard(shard_id)
        if (
            self._settings.sketches[shard_id.sketch].audit_size
            > shard.sketch_pair.points.audit_size
        ):
            log.warning(
                "%s was counted with no audit sample, so its sketch has no measured error and no "
                "distinct_keys; go on with --audit-size 0 or, %s",
                *(shard_id, RECOUNT_REMEDY),
            )
        damaged = frozenset(revision for revision in listed if revision > (shard.revision or 0))
        if shard.needs_resave:  # so that it is saved again
            return OwnedShard(shard, None, corrupt_revisions=damaged)
        return OwnedShard(shard, shard.revision, shard.referenced_buckets, damaged)

    def _place(self, request: RestoreRequest, shard: Shard, offset_range: OffsetRange) -> None:
        # Reading was at the lowest held offset. If retention explains a refusal, nothing else
        # need; and a snapshot that is ahead of the held shard is of a later owner.
        held = [owned_shard.shard for owned_shard in request.held]
        refused = (
            request.refused
            and all(each.offset is not None and each.offset >= offset_range.low for each in held)
            and any((each.id, each.revision) == (shard.id, shard.revision) for each in held)
        )
        cause = find_gap(shard, offset_range, refused=refused)
        newly_truncated = cause == "truncated" and not shard.truncated
        if newly_truncated and not request.seemed_truncated:
            request.seemed_truncated = True  # a deposed leader's end must not decide this
            raise ClusterError("it seems to have been truncated; looking again")
        if cause and not self._settings.accept_gaps:
            if newly_truncated:
                self._mark_truncated(shard)
            raise gap_error(shard, cause, offset_range)
        if cause:
            accept_gap(shard, cause, offset_range)
        shard.topic_id = offset_range.topic_id or shard.topic_id
        if shard.offset is None:
            shard.began_at = offset_range.low
            if shard.windows is not None and offset_range.low:
                shard.windows.trimmed_at = now_ms()

    def _mark_truncated(self, shard: Shard) -> None:
        """The partition may grow past the shard's offset again, and would then look whole."""
        marked = replace(shard, truncated=True, taken_at_ms=now_ms())
        self._loader.store.save(marked.id, marked.revision or 0, marked.to_bytes())

    def _check_recounts(
        self, partition: TopicPartition, shards: list[Shard], offset_range: OffsetRange
    ) -> None:
        """The group's commit shows whether a shard with no snapshot once had one."""
        commit = self._cluster.last_commit(self._settings.names.name, partition)
        for shard in shards:
            if shard.offset is not None or not commit or shard.id.sketch not in commit.sketches:
                continue
            lost = self._loader.describe_loss(shard.id, commit.offset)
            if offset_range.low == 0:
                log.warning("%s; counting all of it again. Is --checkpoint-dir right?", lost)
            elif self._settings.accept_gaps:
                log.warning("%s", lost)
                shard.offset = 0  # so that the records that are gone become its gap
            else:
                raise StateError(
                    f"{lost}, and records below offset {offset_range.low} are gone; point "
                    "--checkpoint-dir or --restore-from at the snapshots, go on without them "
                    f"with --accept-gaps or, {RECOUNT_REMEDY}"
                )


def _newer_of(stored: OwnedShard, held: OwnedShard | None, offset_range: OffsetRange) -> OwnedShard:
    """The one to go on from."""
    if held is None or held.shard.revision is None:
        return stored
    if stored.shard.revision is not None:
        # Since its last checkpoint, a shard may have read from the topic that replaced its own.
        trusted = same_topic(held.shard.topic_id, offset_range.topic_id)
        if not trusted or stored.shard.revision > held.shard.revision:
            return stored
    return replace(
        held,
        shard=held.shard.copy(),
        saved_revision=stored.saved_revision,
        saved_buckets=stored.saved_buckets,
        pending_checkpoint=None,
        suspended=False,
    )
