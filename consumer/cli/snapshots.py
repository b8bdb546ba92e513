"""`ksketch inspect` and `ksketch merge`."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click

from sketch_core import RangeSketch, Sketch, SketchError
from sketch_core.shard import Shard
from sketch_core.windows import END_OF_TIME

from ..control.answers import build_reply
from ..control.requests import Info
from ..control.results import run_operation
from ..control.targets import requested_sketches
from ..control.wire import Document
from ..errors import StateError
from ..render import print_facts, print_json, print_notes, print_table, warnings_in
from ..state import files
from ..state.archive import Export
from ..state.files import SnapshotContent
from .options import json_option, output_option
from .written import report_written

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
    sketches = _describe(files.read_snapshots(path))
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
    merged = files.read_snapshots(paths[0])
    for number, path in enumerate(paths[1:], 1):
        more = files.read_snapshots(path)
        if not isinstance(more, Export) and any(map(path.samefile, paths[:number])):
            raise click.UsageError(f"{path} is named twice, and would count twice")
        try:
            _join(merged, more)
        except (StateError, SketchError) as error:
            raise StateError(f"{path}: {error}") from None
    if flatten and isinstance(merged, Export):
        merged = _flattened(merged, flatten, sketch)
    files.write_snapshot_file(output, merged.to_bytes())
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
    view = archive.view(name)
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
        reply = build_reply(_INFO, [content.view(name)], 0.0)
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
