"""The checks that a start and a dry run share: the input topics exist, and the totals fit."""

from ..errors import SettingsError
from ..kafka.admin import ClusterAdmin
from ..kafka.internal_topics import warn_of_compaction
from ..logs import log
from ..settings.memory import estimate_memory, machine_memory
from ..settings.model import Settings


def check_inputs(settings: Settings, cluster: ClusterAdmin) -> int:
    """Look up and check the input topics. Return the bytes that the sketches can need."""
    cluster.require(settings.topics)
    needed_bytes = check_memory(settings)
    warn_of_compaction(cluster, settings.topics)
    cluster.fetch_topic_ids(settings.topics)
    return needed_bytes


def check_memory(settings: Settings) -> int:
    """Log and return the bytes that the sketches need. Raise SettingsError if they cannot fit."""
    needed_bytes = 0
    for name, sketch in settings.sketches.items():
        size = estimate_memory(sketch)
        buckets = ""
        if size.buckets:
            buckets = f", with {size.buckets} time buckets of {_format_mb(size.bucket)}"
        log.info("sketch %s: a total of %s%s", name, _format_mb(size.total), buckets)
        needed_bytes += size.in_all
    log.info("the sketches need %s of memory", _format_mb(needed_bytes))

    # Without windows, sketches take all their memory at once, so a shortage shows at the start.
    # Time buckets fill up later, so only then is the machine's memory the default limit.
    has_windows = any(sketch.window for sketch in settings.sketches.values())
    limit = settings.max_memory
    limit_source = "--max-memory allows"
    if limit is None and has_windows:
        limit = machine_memory()
        limit_source = "this machine has"
    if limit is not None and needed_bytes > limit:
        remedy = "lower --keep, raise --window-epsilon" if has_windows else "raise --epsilon"
        raise SettingsError(
            f"the sketches need {_format_mb(needed_bytes)} of memory, "
            f"and {limit_source} {_format_mb(limit)}; "
            f"{remedy} or give a higher --max-memory. `ksketch size` helps to choose"
        )
    return needed_bytes


def _format_mb(size_bytes: int) -> str:
    return f"{size_bytes / 1e6:,.2f} MB"
