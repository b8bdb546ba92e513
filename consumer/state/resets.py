"""--reset-windows: discards stored time buckets that cannot be used, before a worker starts."""

from sketch_core.shard import Shard, ShardId

from ..clock import now_ms
from ..logs import log
from .fitting import has_same_buckets
from .loader import NoIntactSnapshotError, SnapshotReader, ValidatingReader

_FAR_AHEAD_MS = 86_400_000


def reset_windows(loader: ValidatingReader) -> None:
    """It takes every shard, also one that no worker will own. A refusal changes nothing."""
    store, shelf = loader.store, SnapshotReader(loader.store)
    store.refresh()
    every = (
        _reset(shard_id, shelf, loader)
        for shard_id in store.shards()
        if loader.is_configured(shard_id)
    )
    for shard, cause in list(filter(None, every)):
        assert shard.revision is not None
        store.save(shard.id, shard.revision, shard.to_bytes())
        store.prune(shard.id, below=shard.revision)
        store.prune_buckets(shard.id, shard.referenced_buckets.outdates)
        log.warning("%s: discarded %s", shard.id, cause)


def _reset(
    shard_id: ShardId, shelf: SnapshotReader, loader: ValidatingReader
) -> tuple[Shard, str] | None:
    """The shard as it should be stored, and what it has lost. None if it is fine."""
    cause = None
    try:
        shard = shelf.latest(shard_id)
    except NoIntactSnapshotError:
        if (shard := shelf.salvage(shard_id)) is None:
            raise
        cause = "a damaged time bucket, and all before it"
    if shard is None or (windows := shard.windows) is None:
        return None
    newest = max(windows.buckets, default=0) * windows.spec.length_ms
    window = loader.window_spec(shard_id)
    if window is None or not has_same_buckets(windows, window):
        shard.windows, cause = None, "its time buckets, which other settings made"
    elif newest > now_ms() + _FAR_AHEAD_MS:
        shard.windows, cause = None, "its time buckets, of which one was dated far ahead"
    elif window.keep < windows.spec.keep:
        windows.set_keep(window.keep)
        cause = cause or f"all but its newest {window.keep} time buckets"
    return None if cause is None else (loader.validate(shard), cause)
