"""Warns of updates that come too late for their shard's time buckets."""

from sketch_core.shard import ShardId
from sketch_core.spans import TimeCoverage

from ..logs import LogThrottle
from ..settings.times import format_time
from .engine import Engine


class LateDataMonitor:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._throttle = engine, LogThrottle(period=300)
        self._seen: dict[ShardId, int] = {}

    def check(self) -> None:
        for owned_shard in self._engine.owned_shards():
            with self._engine.lock:
                if (windows := owned_shard.shard.windows) is None:
                    continue
                late, kept = windows.late, TimeCoverage.of(windows).kept
            shard = owned_shard.shard.id
            before, self._seen[shard] = self._seen.get(shard, 0), late
            if late > before and kept is not None:
                self._throttle.warn(
                    shard.sketch,
                    "%s: %d updates count only in the all-time totals, as its time buckets run "
                    "from %s to %s; raise --keep or, if those dates are wrong, see --reset-windows",
                    *(shard, late - before, *map(format_time, kept)),
                )
