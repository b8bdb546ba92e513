"""Says what a command has written to a snapshot file."""

from pathlib import Path

from ..control.answers import describe_positions
from ..render import print_notes, warnings_in
from ..state.archive import Export
from ..state.files import SnapshotContent


def report_written(path: Path, content: SnapshotContent) -> None:
    if not isinstance(content, Export):
        print_notes([f"Wrote a {type(content).__name__} of {content.updates:,} updates to {path}."])
        return
    count = len(content.shards)
    print_notes([f"Wrote {count:,} shard{'s' * (count != 1)} to {path}."])
    for sketch in content.sketches:
        print_notes(warnings_in(describe_positions({}, content.missing(sketch))))
