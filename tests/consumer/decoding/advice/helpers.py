"""Records as other programs write them, and a way to apply the flags that a log line gives."""

import re
import shlex
import struct
from decimal import Decimal

from ksketch.cli.options import given
from ksketch.cli.run import run
from ksketch.settings.load import load_settings
from tests.support import ROOT
from tests.support.memory_topic import MemoryTopic
from tests.support.rig import TOPIC, Rig, messages

LAYOUTS = {"int32": ">i", "int64": ">q", "float32": ">f", "float64": ">d"}


def java(name, number):
    return struct.pack(LAYOUTS[name], number)


def numbers(name, *amounts):
    return [("k", java(name, amount)) for amount in amounts]


def case(name):
    return [(None, line) for line in (ROOT / "tests/cases" / name).read_text().splitlines()]


def offered(text):
    """Return the flags that are offered outright."""
    return re.findall(r"This would read them: (.*?)\. (?:While|If so)", text)


def side_by_side(text):
    """Return the flags of each possible reading, with what it says that they count."""
    return dict(re.findall(r"\(\d\) (--.*?), which counts (.*?)(?:; |\. While|\. If so)", text))


def totals(flags, records, keys):
    """Count all of the records under these flags, and query the keys."""
    parsed = run.make_context("run", ["-b", "any:1", "-t", TOPIC, *shlex.split(flags)]).params
    sketches = load_settings(parsed.pop("config"), given(parsed)).sketches
    rig = Rig(MemoryTopic(), sketches=sketches).assign(0).ingest(messages(records))
    assert not rig.counted().rejected
    results = rig.query(op="point", keys=list(keys))["results"]
    return {key: Decimal(str(each["estimate"])) for key, each in zip(keys, results, strict=True)}


def exact(expected):
    return {key: Decimal(str(total)) for key, total in expected.items()}
