"""Says at a worker's start what memory its shards will need, and refuses what cannot fit."""

from .errors import SettingsError
from .logs import log
from .settings.memory import estimate_memory, machine_memory
from .settings.model import Settings
from .state.source import ClusterMetadata


def check_memory(settings: Settings, cluster: ClusterMetadata) -> int:
    """Returns the bytes that the shards can need."""
    needed = 0
    for name, sketch in settings.sketches.items():
        shards, size = len(cluster.partitions(sketch.topics)), estimate_memory(sketch)
        buckets = f", with {size.buckets} time buckets of {_shown(size.bucket)}" * bool(
            size.buckets
        )
        log.info("sketch %s: %d shards of %s each%s", name, shards, _shown(size.shard), buckets)
        needed += size.in_all(shards)
    log.info("the shards need up to %s of memory", _shown(needed))

    # Without windows, shards take their memory at once, and a lack of it shows at the start.
    windows = any(sketch.window for sketch in settings.sketches.values())
    limit, setter = settings.max_memory, "--max-memory allows"
    if limit is None and windows:
        limit, setter = machine_memory(), "this machine has"
    if limit is not None and needed > limit:
        remedy = "lower --keep, raise --window-epsilon" if windows else "raise --epsilon"
        raise SettingsError(
            f"the shards need up to {_shown(needed)} of memory, and {setter} {_shown(limit)}; "
            f"{remedy} or give a higher --max-memory. `ksketch size` helps to choose"
        )
    return needed


def _shown(size: int) -> str:
    return f"{size / 1e6:,.2f} MB"
