"""--restore-from: copies an export or a checkpoint folder into the store."""

from pathlib import Path

from sketch_core.shard import Shard

from ..errors import StateError
from ..logs import log
from ..settings.model import Settings
from . import files
from .archive import Export, newer_snapshot
from .loader import RECOUNT_REMEDY, NoIntactSnapshotError, ValidatingReader
from .source import ClusterMetadata, same_topic


def restore_backup(
    path: Path, settings: Settings, loader: ValidatingReader, cluster: ClusterMetadata
) -> None:
    """Any snapshot of a shard is right, so this is safe beside running workers, and to repeat."""
    own_folder = path / settings.names.name
    export = files.read_snapshots(own_folder if own_folder.is_dir() else path)
    if not isinstance(export, Export):
        raise StateError(f"{path} is a sketch with no offsets; name the file of `ksketch export`")
    try:
        shards = [loader.validate(s) for s in export.shards.values() if loader.is_configured(s.id)]
    except StateError as error:
        cause = str(error).rpartition(" or, ")[0]
        raise StateError(f"{path}: {cause}, or leave out --restore-from") from None
    if not shards:
        held = ", ".join(sorted({f"sketch {s.sketch} of {s.topic}" for s in export.shards})[:12])
        raise StateError(f"{path} has {held}, and the settings have none of these; use those names")
    for shard in shards:
        replaced = not same_topic(shard.topic_id, cluster.topic_ids.get(shard.id.topic))
        if replaced and not settings.accept_gaps:
            raise StateError(
                f"{path} is of another topic called {shard.id.topic}, whose offsets differ; to add "
                f"all of this topic to its counts, add --accept-gaps; or, {RECOUNT_REMEDY}"
            )

    loader.store.refresh()
    ahead = [shard for shard in shards if _is_ahead(shard, loader)]
    for shard in ahead:
        loader.store.save(shard.id, shard.revision or 0, shard.to_bytes())
    log.info("%s: %d of its %d shards were ahead of the store", path, len(ahead), len(shards))
    if unused := len(export.shards) - len(shards):
        log.warning("%s: left out %d shards of other sketches or topics", path, unused)


def _is_ahead(shard: Shard, loader: ValidatingReader) -> bool:
    try:
        stored = loader.latest(shard.id)
    except NoIntactSnapshotError:
        return True
    remedy = "to go on from the backup, restore it under a new --name"
    return stored is None or newer_snapshot(stored, shard, remedy) is shard
