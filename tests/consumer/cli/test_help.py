"""Every command's help has examples that parse."""

import re
import shlex
import shutil

import click
import pytest

from ksketch.cli.main import main
from ksketch.cli.options import given
from ksketch.cli.query_arguments import parse_query
from ksketch.settings.load import load_settings
from tests.support import ROOT
from tests.support.commands import in_process, parse


def commands_below(command, words=()):
    yield words, command
    for name, below in getattr(command, "commands", {}).items():
        yield from commands_below(below, (*words, name))


each_command = pytest.mark.parametrize(
    ("words", "command"),
    [
        pytest.param(words, command, id=" ".join(["ksketch", *words]))
        for words, command in commands_below(main)
    ],
)


def examples_in(text):
    """Return the arguments of each example, without the shell syntax around it."""
    block = text.partition("  Examples")[2].split("\n\n")[0].replace("\\\n", "")
    calls = [re.search(r"ksketch ([^)>#]*)", line)[1] for line in block.splitlines()[1:]]
    return list(map(shlex.split, calls))


@each_command
def test_every_command_has_examples_that_parse(words, command, tmp_path, monkeypatch):
    shutil.copy(ROOT / "config/two-sketches.toml", tmp_path / "ksketch.toml")
    monkeypatch.chdir(tmp_path)
    examples = examples_in(in_process(*words, "--help").stdout)
    assert examples
    for arguments in examples:
        assert tuple(arguments[: len(words)]) == words
        parsed = parse(arguments)
        name = parsed.command.name
        flags = parsed.params
        if name in {"run", "check"}:
            load_settings(flags.get("file") or flags["config"], given(flags))
        elif name == "query":
            parse_query([word.lstrip("\0") for word in flags["words"]], hex_keys=False)
        elif name == "size":
            in_process(*arguments)


@each_command
def test_every_option_says_more_than_its_default(words, command):
    options = [param for param in command.params if isinstance(param, click.Option)]
    assert [option.name for option in options if not re.match(r"\w", option.help or "")] == []


def test_the_list_of_commands_cuts_no_sentence_short():
    assert "..." not in in_process("--help").stdout.partition("Commands:")[2]
