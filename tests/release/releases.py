"""The recorded releases: a folder for each, called after its version."""

import json
import tomllib
from dataclasses import dataclass
from pathlib import Path

import msgpack

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Release:
    """Reads what record.py wrote into `folder`."""

    folder: Path

    def __str__(self):
        return self.folder.name

    @property
    def config(self):
        return self.folder / "ksketch.toml"

    @property
    def export(self):
        return self.folder / "export.ksketch"

    @property
    def checkpoint_dir(self):
        return self.folder / "checkpoints"

    def settings(self):
        return tomllib.loads(self.config.read_text())

    def steps(self):
        """The input: a list of records for each step, by the step's name."""
        steps = {}
        for record in self.lines("input.jsonl"):
            steps.setdefault(record["step"], []).append(record)
        return steps

    def state_records(self):
        return msgpack.unpackb((self.folder / "state-topic.msgpack").read_bytes())

    def surface(self, part):
        """The facts of one part, or none if the release is older than that part."""
        path = self.folder / "surface" / f"{part}.txt"
        return set(path.read_text().splitlines()) if path.exists() else set()

    def document(self, name):
        return json.loads((self.folder / name).read_text())

    def lines(self, name):
        return [json.loads(line) for line in (self.folder / name).read_text().splitlines()]


RELEASES = [Release(config.parent) for config in sorted(HERE.glob("*/ksketch.toml"))]
