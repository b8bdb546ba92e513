"""--restore-from: copies an export or a checkpoint folder into the store."""

from contextlib import suppress
from pathlib import Path

from sketch_core.shard import Shard

from ..errors import StateError
from ..logs import log
from ..settings.model import Settings
from . import files
from .archive import Archive
from .loader import RECOUNT, AllDamagedError, Loader
from .source import Source, same_topic


def restore_backup(path: Path, settings: Settings, loader: Loader, source: Source) -> None:
    """Any snapshot of a shard is right, so this is safe beside running workers, and to repeat."""
    own_folder = path / settings.names.name
    archive = files.read(own_folder if own_folder.is_dir() else path)
    if not isinstance(archive, Archive):
        raise StateError(f"{path} is a sketch with no offsets; name the file of `ksketch export`")
    shards = [loader.admit(s) for s in archive.entries.values() if loader.counts(s.id)]
    if not shards:
        raise StateError(f"{path} has no shard of these sketches and topics; check their names")
    for shard in shards:
        replaced = not same_topic(shard.topic_id, source.topic_ids.get(shard.id.topic))
        if replaced and not settings.accept_gaps:
            raise StateError(
                f"{path} is of another topic called {shard.id.topic}, whose offsets differ; to add "
                f"all of this topic to its counts, add --accept-gaps; or, {RECOUNT}"
            )

    loader.store.refresh()
    behind = [shard for shard in shards if _stored_rank(loader, shard) < (shard.rank or 0)]
    for shard in behind:
        loader.store.save(shard.id, shard.rank or 0, shard.to_bytes())
    log.info(
        "took %d shards from %s; the store had %d already, and %d are not in the settings",
        *(len(behind), path, len(shards) - len(behind), len(archive.entries) - len(shards)),
    )


def _stored_rank(loader: Loader, shard: Shard) -> int:
    with suppress(AllDamagedError):
        if (stored := loader.latest(shard.id)) and stored.rank is not None:
            return stored.rank
    return -1
