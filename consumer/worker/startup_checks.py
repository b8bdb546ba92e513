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
    warn_of_compaction(cluster, settings)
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

    # Time buckets multiply the memory, so with windows the machine's memory is the default limit.
    # Without them a sketch is likely to stay at a quarter of its most, so it gets only a warning.
    has_windows = any(sketch.window for sketch in settings.sketches.values())
    limit = settings.max_memory
    limit_source = "--max-memory allows"
    if limit is None:
        limit = machine_memory()
        limit_source = "this machine has"
    if limit is not None and needed_bytes > limit:
        remedy = "lower --keep, raise --window-epsilon" if has_windows else "raise --epsilon"
        if any(sketch.group for sketch in settings.sketches.values()):
            remedy = f"lower --max-groups, {remedy}"
        shortage = (
            f"the sketches need {_format_mb(needed_bytes)} of memory, "
            f"and {limit_source} {_format_mb(limit)}"
        )
        if has_windows or settings.max_memory is not None:
            raise SettingsError(
                f"{shortage}; {remedy} or give a higher --max-memory. "
                "`ksketch size` helps to choose"
            )
        log.warning("if their counters grow to 64 bits, %s; watch ksketch_used_bytes", shortage)
    return needed_bytes


def _format_mb(size_bytes: int) -> str:
    return f"{size_bytes / 1e6:,.2f} MB"
