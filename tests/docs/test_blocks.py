"""Checks the fenced blocks that need no broker, and that every block has some check."""

import json
import logging
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import msgpack
import numpy as np
import pytest

from ksketch.cli.log_output import JsonFormatter
from ksketch.cli.main import main
from ksketch.settings.load import load_settings
from sketch_core import RangeSketch, Sketch, hashing
from sketch_core.worker_api import SketchPartition
from tests.support import ROOT
from tests.support.commands import parse
from tests.support.manual import PAGES, names, prose, quoted, run_example
from tests.support.rig import Rig, messages
from tests.support.snapshots import cells_of, sealed

from . import blocks
from .blocks import BLOCKS, TESTED_ELSEWHERE, checks, checks_every, commands, find, is_not_run
from .shell import simple_commands

FORMAT = "docs/snapshot-format.md"
NINE_O_CLOCK = 1_769_850_000_000


def test_every_block_is_run_or_listed():
    for module in pkgutil.iter_modules([Path(__file__).parent]):
        import_module(f"{__package__}.{module.name}")
    known = blocks.checked | {find(page, words) for page, words, _ in TESTED_ELSEWHERE}
    others = (block for block in BLOCKS if block.language != "sh" and block not in known)
    assert [str(block) for block in others if not is_not_run(block.text)] == [], blocks.__doc__
    assert [page for page in PAGES if re.search("```|~~~", prose(page))] == []


def test_every_pattern_in_not_run_still_matches_something():
    texts = [*(block.text for block in BLOCKS), *(c for page in PAGES for c in commands(page))]
    assert [start for start in blocks.NOT_RUN if not any(re.match(start, t) for t in texts)] == []


@pytest.mark.parametrize(("page", "words", "test"), TESTED_ELSEWHERE)
def test_a_block_that_is_left_to_another_test_is_read_there(page, words, test):
    assert f'blocks("{page}", "{find(page, words).language}")' in (ROOT / test).read_text()


@pytest.mark.parametrize("page", PAGES)
def test_commands_that_are_not_run_are_well_formed(page):
    targets = re.search(r"\.PHONY:(.*)", (ROOT / "Makefile").read_text())[1].split()
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    in_text = (text for text in quoted(prose(page)) if text.startswith("make "))
    for command in [*filter(is_not_run, commands(page)), *in_text]:
        subprocess.run(["bash", "-n", "-c", command], check=True)
        for program, *words in simple_commands(command):
            if own := re.search(r"(?:^| )ksketch(?::\S+)? (.*)", shlex.join([program, *words])):
                check_own_command(program, shlex.split(own[1]))
            elif program == "pip":
                named = re.findall(r"\[(\w+)\]", command)
                assert set(named) <= extras["optional-dependencies"].keys()
            elif program == "make" and "-C" not in words:
                assert words[0] in targets, command
                check_make_arguments(words)


def check_own_command(program, words):
    """Inside another program's command, `ksketch` may be only a name."""
    if program == "ksketch" or words[0] in main.commands:
        parse(words)


def check_make_arguments(words):
    """The benchmarks build their parsers as they start, so their flags are read from the source."""
    given = " ".join(word.removeprefix("ARGS=") for word in words if word.startswith("ARGS="))
    if words[0] == "demo":
        parse(["demo", *given.split()])
    elif (program := ROOT / "tests" / words[0] / "__main__.py").exists():
        for flag in re.findall(r"--[\w-]+", given):
            assert f'"{flag}"' in program.read_text(), f"{program} has no {flag}"
        choices = program.read_text() + (ROOT / "tests/bench/target_table.py").read_text()
        for listed in re.findall(r"(?<=--only )[\w,-]+", given):
            for name in listed.split(","):
                assert f'"{name}"' in choices, f"{program} has no {name}"


@checks_every("python", where=lambda code: "sketch_core" in code and "ksketch" not in code)
def test_the_librarys_examples_print_what_their_comments_say(block):
    printed, promised = run_example(block.text)
    assert printed == promised


@checks_every("toml", "properties", where=lambda text: "[project" not in text)
def test_a_file_of_settings_loads(block, tmp_path, gather):
    if block.language == "properties":
        assert gather(block.text).kafka
    else:
        (tmp_path / "example.toml").write_text(block.text)
        settings = load_settings(tmp_path / "example.toml", {"bootstrap_server": "127.0.0.1:1"})
        assert list(settings.sketches) == list(tomllib.loads(block.text)["sketch"])


@checks_every("json", where=lambda text: re.search('"(op|ok)":', text))
def test_a_request_is_answered_and_a_reply_has_real_fields(block, tmp_path):
    shown = json.loads(block.text)
    rig = Rig(tmp_path, window=60_000).assign(0).ingest(messages([("sku-7", 5, NINE_O_CLOCK)]))
    if "op" in shown:
        assert rig.query(**shown)["ok"]
    else:
        sent = {name for op in ("top", "mistyped") for name in rig.query(op=op)}
        assert shown.keys() <= sent | names("docs/queries.md", "field", "meaning")


@checks("docs/formats.md", "[project.entry-points", "declaration")
@checks("docs/formats.md", "def words", "function")
def test_a_packages_own_format_is_found_and_counts(declaration, function, tmp_path, monkeypatch):
    ((group, entries),) = tomllib.loads(declaration.text)["project"]["entry-points"].items()
    (metadata := tmp_path / "my_package-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: my_package\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(f"[{group}]\nwords = {entries['words']}\n")
    (tmp_path / "my_package.py").write_text(function.text)
    monkeypatch.syspath_prepend(tmp_path)
    try:
        rig = Rig(tmp_path / "state", format="words").assign(0)
    finally:
        sys.modules.pop("my_package", None)
    rig.ingest(messages([(None, "to be or not to be")]))
    assert rig.query(op="point", keys=["be"])["results"][0]["estimate"] == 2


@checks("docs/queries.md", '"ok": false')
def test_a_mistyped_op_gets_the_error_that_is_shown(block, tmp_path):
    assert Rig(tmp_path).assign(0).query(id="q2", op="pont") == json.loads(block.text)


@checks("docs/windows.md", '"span"')
def test_a_time_range_widens_to_the_boundaries_that_are_shown(block, tmp_path):
    rig = Rig(tmp_path, window=60_000).assign(0).ingest(messages([("alice", 1, NINE_O_CLOCK)]))
    reply = rig.query(op="top", since=NINE_O_CLOCK + 30_000, until=NINE_O_CLOCK + 330_000)
    assert reply.items() >= json.loads(block.text).items()


@checks("docs/configuration.md", '"logger"')
def test_a_json_log_line_is_as_shown_and_the_table_has_its_fields(block):
    shown, lines = json.loads(block.text), JsonFormatter()
    lines.deployment = "shop"
    event = {
        "name": "ksketch",
        "levelno": logging.INFO,
        "created": NINE_O_CLOCK / 1000 + 0.25,
        "msg": "%s: restored at offset %d",
        "args": (SketchPartition("stock", "returns", 2), 1200),
    }
    assert json.loads(lines.format(logging.makeLogRecord(event))) == shown
    failure = event | {"exit_code": 1, "exc_info": (ValueError, ValueError(), None)}
    every = json.loads(lines.format(logging.makeLogRecord(failure)))
    assert names(block.page, "field", "when") == set(every)


@checks(FORMAT, "version, checksum, body")
def test_a_snapshot_is_the_envelope_that_is_shown(block):
    snapshot = Sketch().to_bytes()
    body = msgpack.unpackb(snapshot)[-1]
    checksum = msgpack.unpackb(sealed(msgpack.unpackb(body)))[2]
    shown = eval(block.text, {"version": 1, "checksum": checksum, "body": body})
    assert msgpack.packb(shown) == snapshot


@checks(FORMAT, "level 0's rows")
def test_the_counters_have_the_pairs_that_are_drawn(block):
    low, high, width, depth, levels = 5, 1004, 16, 3, 5  # the least L with 999 >> L < 48
    exact = eval(re.search(r"exact +(.*) pairs", block.text)[1], {"L": levels}, locals())
    assert len(cells_of(Sketch(width=width, depth=depth))) == depth * width
    ranges = RangeSketch(low, high, width=width, depth=depth)
    assert len(cells_of(ranges)) == levels * depth * width + exact


@checks(FORMAT, "mix = ", "mixing")
@checks(FORMAT, "column = ", "placing")
def test_the_formulas_give_a_keys_columns(mixing, placing):
    key_hashes = np.array([0, 7, 2**64 - 1], np.uint64)
    values = {"z": key_hashes[:, np.newaxis], "width": 27_183}
    exec(mixing.text, values)
    (constants,) = hashing.row_constants(0, 1, 5)
    values["hi"], values["lo"] = np.divmod(values["mix"], 2**32)
    values["a"], values["b"], values["c"] = constants.T
    exec(placing.text, values)
    assert np.array_equal(values["column"], hashing.hash_to_columns(key_hashes, constants, 27_183))


@checks(FORMAT, "CHECKPOINT_DIR/")
def test_a_checkpoint_folder_has_the_files_that_are_shown(block, tmp_path):
    rig = Rig(tmp_path, window=60_000).assign(0)
    rig.ingest(messages([("alice", 1, NINE_O_CLOCK)] * 1200)).checkpoint()
    shown = block.text.replace("CHECKPOINT_DIR/NAME/SKETCH", "default")
    saved = "\n".join(str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*.*"))
    saved = re.sub(
        r"\d+\.entry", "INDEX.entry", re.sub(r"\d+-[0-9a-f]{16}", "EXPIRY-CHECKSUM", saved)
    )
    assert set(saved.split()) == set(shown.split())
