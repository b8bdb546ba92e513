"""--reset-windows: discards stored time buckets that cannot be used, before a worker starts."""

import time

from sketch_core.shard import Shard, ShardId

from ..logs import log
from .loader import AllDamagedError, Loader, Shelf

_FAR_AHEAD_MS = 86_400_000


def reset_windows(loader: Loader) -> None:
    """It takes every shard, also one that no worker will own. A refusal changes nothing."""
    store, shelf = loader.store, Shelf(loader.store)
    store.refresh()
    every = (
        _reset(shard_id, shelf, loader) for shard_id in store.shards() if loader.counts(shard_id)
    )
    for shard, cause in list(filter(None, every)):
        assert shard.rank is not None
        store.save(shard.id, shard.rank, shard.to_bytes())
        store.prune(shard.id, below=shard.rank)
        store.prune_buckets(shard.id, shard.holding.outdates)
        log.warning("%s: discarded %s", shard.id, cause)


def _reset(shard_id: ShardId, shelf: Shelf, loader: Loader) -> tuple[Shard, str] | None:
    """The shard as it should be stored, and what it has lost. None if it is fine."""
    cause = None
    try:
        shard = shelf.latest(shard_id)
    except AllDamagedError:
        if (shard := shelf.salvage(shard_id)) is None:
            raise
        cause = "a damaged time bucket, and all before it"
    if shard is None or (ring := shard.ring) is None:
        return None
    newest = max(ring.buckets, default=0) * ring.window.length_ms
    if loader.window_difference(shard):
        shard.ring, cause = None, "its time buckets, which other settings made"
    elif newest > time.time() * 1000 + _FAR_AHEAD_MS:
        shard.ring, cause = None, "its time buckets, of which one was dated far ahead"
    return None if cause is None else (loader.admit(shard), cause)
