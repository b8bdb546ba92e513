"""What a worker does to the store before it joins its group."""

from ..settings.model import Settings
from .backup import restore_backup
from .loader import ValidatingReader
from .resets import reset_windows
from .source import ClusterMetadata
from .starts import seed_start_offsets


def prepare_snapshots(
    settings: Settings, loader: ValidatingReader, cluster: ClusterMetadata
) -> None:
    """Afterwards, every stored shard fits the settings."""
    if settings.restore_from is not None:
        restore_backup(settings.restore_from, settings, loader, cluster)
    if settings.reset_windows:
        reset_windows(loader)
    loader.check_settings()
    seed_start_offsets(settings, loader, cluster)
