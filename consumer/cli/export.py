"""`ksketch export`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from ..errors import StateError
from ..kafka.clients import ClientFactory
from ..kafka.cluster import ClusterAdmin
from ..kafka.stores import open_store
from ..settings.sources import ConnectionSettings, load_connection
from ..state import files
from ..state.archive import Export
from ..state.loader import SnapshotReader
from .options import (
    checkpoint_dir_option,
    connect,
    deployment_options,
    given,
    output_option,
    timeout_option,
)
from .written import report_written

_EXAMPLES = """\b
Examples:
  ksketch export -b localhost:9092 -t stock-moves --fresh -o stock.ksketch
  ksketch export --config ksketch.toml -o backup.ksketch
"""


@click.command(epilog=_EXAMPLES)
@deployment_options
@checkpoint_dir_option
@click.option("--fresh", is_flag=True, help="First have the workers save all that the topics hold.")
@timeout_option
@output_option
def export(config: Path | None, output: Path, **flags: Any) -> None:
    """Write a deployment's latest checkpoints to one file.

    Without --fresh, no worker need be running. `ksketch query --snapshot` asks the file, and
    `ksketch run --restore-from` continues from it.
    """
    connection = load_connection(config, given(flags))
    if flags["fresh"]:
        with connect(connection, flags["timeout"]) as client:
            client.checkpoint(fresh=True)
    archive = _collect(connection)
    files.write_snapshot_file(output, archive.to_bytes())
    report_written(output, archive)


def _collect(connection: ConnectionSettings) -> Export:
    names, properties, folder = connection
    clients = ClientFactory(properties)
    cluster = ClusterAdmin(clients)
    cluster.connect(names.state)
    if folder is None and not cluster.exists(names.state):
        raise StateError(
            f"there is no topic {names.state} at {clients.bootstrap}; check the deployment's "
            "name, or give --checkpoint-dir if its workers use one"
        )
    with ExitStack() as stack:
        store = open_store(names, folder, clients, cluster, stack)
        store.refresh()
        archive = Export(filter(None, map(SnapshotReader(store).latest, store.shards())))
    if not archive.shards:
        raise StateError(f"{names.name} has no checkpoints in {folder or names.state} yet")
    topics = {shard.topic for shard in archive.shards}
    counts = {topic: len(cluster.partitions([topic])) for topic in topics if cluster.exists(topic)}
    for shard in archive.shards:
        archive.expect(shard.sketch, shard.topic, counts.get(shard.topic, 0))
    return archive
