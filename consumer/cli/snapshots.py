"""`ksketch export`, `inspect` and `merge`: the commands that write and read snapshot files.

A snapshot file holds one of two things. An export has a deployment's totals, with their offsets.
A plain `Sketch` or `RangeSketch` of the library has counters and no offsets.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click

from sketch_core import RangeSketch, Sketch, SketchError
from sketch_core.worker_api import END_OF_TIME, PartitionState, TopicPartition

from ..errors import StateError
from ..kafka.admin import ClusterAdmin
from ..kafka.client_factory import ClientFactory
from ..kafka.state_topic_client import open_store
from ..query.freshness import requested_sketches
from ..query.operations import run_operation
from ..query.protocol import Document, Info
from ..query.reply import build_reply, describe_positions
from ..query.view import view_of_export
from ..settings.load import ConnectionSettings, load_connection
from ..store import exports
from ..store.exports import Export, SnapshotContent
from .options import (
    checkpoint_dir_option,
    deployment_options,
    given,
    json_option,
    open_client,
    output_option,
    timeout_option,
)
from .render import print_info, print_json, print_notes, print_table, reply_warnings

_EXPORT_EXAMPLES = """\b
Examples:
  ksketch export -b localhost:9092 -t stock-moves --fresh -o stock.ksketch
  ksketch export --config ksketch.toml -o backup.ksketch
"""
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
_FLATTENED_COMPOSITE_NOTE = (
    "A plain sketch has no composite keys. In this one, each key is its parts joined by the "
    "byte 0x1F."
)
_PATH_TYPE = click.Path(path_type=Path)
_INFO_REQUEST = Info(op="info")
_UNIX_EPOCH = datetime.fromtimestamp(0, UTC)


@click.command(epilog=_EXPORT_EXAMPLES, short_help="Write a deployment's totals to one file.")
@deployment_options
@checkpoint_dir_option
@click.option(
    "--fresh",
    is_flag=True,
    help="First make the workers count and save every record that is in the topics now.",
)
@timeout_option
@output_option
def export(config: Path | None, output: Path, **flags: Any) -> None:
    """Write a deployment's totals, as of its last checkpoints, to one file.

    The workers need to be running only for --fresh. You can query the file with
    `ksketch query --snapshot`, or resume counting from it with `ksketch run --restore-from`.
    """
    connection = load_connection(config, given(flags))
    if flags["fresh"]:
        with open_client(connection, flags["timeout"]) as client:
            client.checkpoint(fresh=True)
    _write_and_report(output, _read_latest_snapshots(connection))


def _read_latest_snapshots(connection: ConnectionSettings) -> Export:
    """Read each sketch's total from the deployment's store."""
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
        content = Export.of_store(store, store.sketches())
    if not content.sketches:
        raise StateError(f"{names.name} has no checkpoints in {folder or names.state} yet")

    # Record how many partitions each topic has, so that the export can tell which ones are missing.
    for sketch in content.sketches:
        for topic in {partition.topic for partition in content.partitions(sketch)}:
            if cluster.exists(topic):
                content.expect(sketch, topic, len(cluster.partitions([topic])))
    return content


@click.command(epilog=_INSPECT_EXAMPLES, short_help="Check a snapshot file, and show its contents.")
@json_option
@click.argument("path", type=_PATH_TYPE, metavar="FILE")
def inspect(path: Path, as_json: bool) -> None:
    """Check a snapshot file, and show each sketch's settings, totals and partitions.

    FILE may also be a checkpoint folder.
    """
    sketches = _describe_sketches(exports.read_snapshots(path))
    if as_json:
        print_json({"sketches": sketches})
        return
    for index, sketch in enumerate(sketches):
        if index > 0:
            click.echo()
        title = sketch.get("sketch", f"({sketch['kind']})")  # a plain sketch has no name
        print_info(title, sketch.get("decoding", {}) | sketch["info"])
        if shards := sketch.get("shards"):
            click.echo()
            columns = ["topic", "partition", "offset", "updates", "taken_at"]
            print_table(columns, ([shard[column] for column in columns] for shard in shards))
        if note := sketch.get("note"):
            print_notes([note])
        print_notes(reply_warnings(sketch))


def _describe_sketches(content: SnapshotContent) -> list[Document]:
    """Return what `inspect -J` prints for each sketch in a file."""
    if isinstance(content, Export):
        return [_describe_exported_sketch(content, name) for name in content.sketches]
    kind = "sketch" if isinstance(content, Sketch) else "range_sketch"
    return [{"kind": kind, "info": run_operation(_INFO_REQUEST, content)["results"][0]}]


def _describe_exported_sketch(content: Export, name: str) -> Document:
    """Describe one sketch of an export: its settings, totals and partitions, and what it lacks."""
    reply = build_reply(_INFO_REQUEST, [view_of_export(content, name)], 0.0)
    description = {
        "kind": "shards",
        "sketch": name,
        "decoding": content.totals[name][0].decoding,
        "info": reply["results"][0],
        "shards": [_describe_partition(*each) for each in content.partitions(name).items()],
    }
    for field in ("complete", "missing", "gaps", "rejected", "note"):
        if field in reply:
            description[field] = reply[field]
    return description


def _describe_partition(partition: TopicPartition, state: PartitionState) -> Document:
    """Return what `inspect -J` prints for one partition."""
    # A file from elsewhere can hold a time that is too late for `datetime`.
    taken_at = _UNIX_EPOCH + timedelta(milliseconds=min(state.taken_at_ms, END_OF_TIME - 1))
    return {
        "topic": partition.topic,
        "partition": partition.number,
        "topic_id": state.topic_id,
        "began_at": state.began_at,
        "offset": state.offset,
        "updates": state.updates,
        "filtered": state.filtered,
        "rejected": state.rejected,
        "taken_at": taken_at.isoformat(timespec="seconds"),
    }


@click.command(epilog=_MERGE_EXAMPLES)
@output_option
@click.option(
    "--flatten",
    type=click.Choice(["points", "ranges"]),
    help="Write one plain sketch for the Python library: a Sketch (points) or a "
    "RangeSketch (ranges). The offsets are dropped.",
)
@click.option("--sketch", metavar="NAME", help="The sketch to flatten, if there are several.")
@click.argument("paths", type=_PATH_TYPE, nargs=-1, required=True, metavar="FILE...")
def merge(paths: Sequence[Path], output: Path, flatten: str | None, sketch: str | None) -> None:
    """Merge snapshot files or checkpoint folders into one file.

    Plain sketches, as the Python library saves them, are added up. A deployment's totals keep
    their offsets. If a partition appears twice, only the later total is kept, so no record is
    counted twice.
    """
    if sketch is not None and flatten is None:
        raise click.UsageError("--sketch says which sketch to flatten; add --flatten")
    merged = exports.read_snapshots(paths[0])
    for index, path in enumerate(paths[1:], 1):
        content = exports.read_snapshots(path)
        if not isinstance(content, Export) and any(map(path.samefile, paths[:index])):
            raise click.UsageError(f"{path} is named twice, and would be counted twice")
        try:
            _merge_into(merged, content)
        except (StateError, SketchError) as error:
            raise StateError(f"{path}: {error}") from None
    if flatten and isinstance(merged, Export):
        merged = _flatten(merged, flatten, sketch)
    _write_and_report(output, merged)


def _merge_into(merged: SnapshotContent, other: SnapshotContent) -> None:
    """Merge `other` into `merged` in place. Both must be exports, or sketches of one type."""
    if isinstance(merged, Export) and isinstance(other, Export):
        merged.merge(other)
    elif isinstance(merged, Export) or isinstance(other, Export):
        raise StateError("cannot combine an export with a plain sketch; --flatten the export first")
    else:
        merged += other  # type: ignore[operator]  # raises if the two types differ


def _flatten(content: Export, part: str, requested_name: str | None) -> Sketch | RangeSketch:
    """Add up one sketch's totals, and return the sum's "points" or "ranges" part."""
    (name,) = requested_sketches(Info(op="info", sketch=requested_name), content.sketches)
    view = view_of_export(content, name)
    print_notes(reply_warnings(build_reply(_INFO_REQUEST, [view], 0.0)))
    flattened = view.sketch_pair.points if part == "points" else view.sketch_pair.ranges
    if flattened is None:
        raise StateError(f"sketch {name!r} keeps no ranges; use --flatten points")
    if view.total.key_parts > 1:
        print_notes([_FLATTENED_COMPOSITE_NOTE])
    return flattened


def _write_and_report(path: Path, content: SnapshotContent) -> None:
    """Write a snapshot file, say what it holds, and warn of any partitions that are missing."""
    exports.write_snapshot_file(path, content.to_bytes())
    if not isinstance(content, Export):
        print_notes([f"Wrote a {type(content).__name__} of {content.updates:,} updates to {path}."])
        return
    count = len({partition for name in content.sketches for partition in content.partitions(name)})
    noun = "partition" if count == 1 else "partitions"
    print_notes([f"Wrote the counts of {count:,} {noun} to {path}."])
    for sketch in content.sketches:
        print_notes(reply_warnings(describe_positions({}, content.missing(sketch))))
