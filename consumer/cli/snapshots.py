"""`ksketch inspect` and `ksketch merge`.

`ksketch export`.

Says what a command has written to a snapshot file.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click

from sketch_core import RangeSketch, Sketch, SketchError
from sketch_core.worker_api import END_OF_TIME, Shard

from ..errors import StateError
from ..kafka.admin import ClusterAdmin
from ..kafka.client_factory import ClientFactory
from ..kafka.state_topic import open_store
from ..query.freshness import requested_sketches
from ..query.operations import run_operation
from ..query.protocol import Document, Info
from ..query.reply import build_reply, describe_positions
from ..query.view import view_of_export
from ..settings.load import ConnectionSettings, load_connection
from ..store import exports
from ..store.exports import Export, SnapshotContent
from ..store.snapshot_reader import SnapshotReader
from .options import (
    checkpoint_dir_option,
    connect,
    deployment_options,
    given,
    json_option,
    output_option,
    timeout_option,
)
from .render import print_facts, print_json, print_notes, print_table, warnings_in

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
    exports.write_snapshot_file(output, archive.to_bytes())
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


_PATH = click.Path(path_type=Path)
_INFO = Info(op="info")
_EPOCH = datetime.fromtimestamp(0, UTC)

_INSPECT_EXAMPLES = """\b
Examples:
  ksketch inspect stock.ksketch
  ksketch inspect /var/lib/ksketch -J
"""
_MERGE_EXAMPLES = """\b
Examples:
  ksketch merge east.ksketch west.ksketch -o all.ksketch
  ksketch merge shop.ksketch --flatten points --sketch stock -o stock.ksketch
"""


@click.command(epilog=_INSPECT_EXAMPLES, short_help="Check a snapshot file, and say what it holds.")
@json_option
@click.argument("path", type=_PATH, metavar="FILE")
def inspect(path: Path, as_json: bool) -> None:
    """Check a snapshot file or a checkpoint folder, and say what it holds."""
    sketches = _describe(exports.read_snapshots(path))
    if as_json:
        print_json({"sketches": sketches})
        return
    for number, sketch in enumerate(sketches):
        click.echo("\n" * bool(number), nl=False)
        facts = sketch.get("decoding", {}) | sketch["info"]
        print_facts(sketch.get("sketch", f"({sketch['kind']})"), facts)
        if shards := sketch.get("shards"):
            click.echo()
            columns = ["topic", "partition", "offset", "updates", "taken_at"]
            print_table(columns, ([shard[column] for column in columns] for shard in shards))
        print_notes(warnings_in(sketch))


@click.command(epilog=_MERGE_EXAMPLES)
@output_option
@click.option(
    "--flatten",
    type=click.Choice(["points", "ranges"]),
    help="Add the shards up into one Sketch or RangeSketch of the library, with no offsets.",
)
@click.option("--sketch", metavar="NAME", help="Which sketch to flatten, where there are several.")
@click.argument("paths", type=_PATH, nargs=-1, required=True, metavar="FILE...")
def merge(paths: Sequence[Path], output: Path, flatten: str | None, sketch: str | None) -> None:
    """Join snapshot files, or checkpoint folders, into one file.

    The library's sketches are added up. Shards keep their offsets, and of two snapshots of one
    shard only the later is kept, so that no record counts twice.
    """
    if sketch is not None and flatten is None:
        raise click.UsageError("--sketch says which sketch to flatten; add --flatten")
    merged = exports.read_snapshots(paths[0])
    for number, path in enumerate(paths[1:], 1):
        more = exports.read_snapshots(path)
        if not isinstance(more, Export) and any(map(path.samefile, paths[:number])):
            raise click.UsageError(f"{path} is named twice, and would count twice")
        try:
            _join(merged, more)
        except (StateError, SketchError) as error:
            raise StateError(f"{path}: {error}") from None
    if flatten and isinstance(merged, Export):
        merged = _flattened(merged, flatten, sketch)
    exports.write_snapshot_file(output, merged.to_bytes())
    report_written(output, merged)


def _join(merged: SnapshotContent, more: SnapshotContent) -> None:
    if isinstance(merged, Export) and isinstance(more, Export):
        merged.merge(more)
    elif isinstance(merged, Export) or isinstance(more, Export):
        raise StateError("cannot combine shards with a plain sketch; --flatten the shards first")
    else:
        merged += more  # type: ignore[operator]  # it refuses another kind


def _flattened(archive: Export, part: str, name: str | None) -> Sketch | RangeSketch:
    (name,) = requested_sketches(Info(op="info", sketch=name), archive.sketches)
    view = view_of_export(archive, name)
    print_notes(warnings_in(build_reply(_INFO, [view], 0.0)))
    flat = view.sketch_pair.points if part == "points" else view.sketch_pair.ranges
    if flat is None:
        raise StateError(f"sketch {name!r} keeps no ranges; use --flatten points")
    return flat


def _describe(content: SnapshotContent) -> list[Document]:
    if not isinstance(content, Export):
        kind = "sketch" if isinstance(content, Sketch) else "range_sketch"
        return [{"kind": kind, "info": run_operation(_INFO, content)["results"][0]}]
    described = []
    for name in content.sketches:
        reply = build_reply(_INFO, [view_of_export(content, name)], 0.0)
        shards = [shard for key, shard in sorted(content.shards.items()) if key.sketch == name]
        described.append(
            {"kind": "shards", "sketch": name, "decoding": shards[0].decoding}
            | {"info": reply["results"][0], "shards": list(map(_describe_shard, shards))}
            | {
                key: reply[key]
                for key in ("complete", "missing", "gaps", "rejected")
                if key in reply
            }
        )
    return described


def _describe_shard(shard: Shard) -> Document:
    taken_at = _EPOCH + timedelta(milliseconds=min(shard.taken_at_ms, END_OF_TIME - 1))
    return {
        "topic": shard.id.topic,
        "partition": shard.id.partition,
        "topic_id": shard.topic_id,
        "began_at": shard.began_at,
        "offset": shard.offset,
        "updates": shard.sketch_pair.points.updates,
        "rejected": dict(shard.rejected),
        "taken_at": taken_at.isoformat(timespec="seconds"),
    }


def report_written(path: Path, content: SnapshotContent) -> None:
    if not isinstance(content, Export):
        print_notes([f"Wrote a {type(content).__name__} of {content.updates:,} updates to {path}."])
        return
    count = len(content.shards)
    print_notes([f"Wrote {count:,} shard{'s' * (count != 1)} to {path}."])
    for sketch in content.sketches:
        print_notes(warnings_in(describe_positions({}, content.missing(sketch))))
