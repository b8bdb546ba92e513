"""The manual names the flags, variables, keys and properties that the code has, and no others."""

import json
import re
from dataclasses import asdict

import click
import pytest

from ksketch.cli.datafile.read_options import ReadOptions
from ksketch.cli.main import main
from ksketch.kafka.client_factory import ClientFactory
from ksketch.settings.http_queries import TOKEN_VARIABLE
from ksketch.settings.load import SKETCH_KEYS, TOP_KEYS
from ksketch.settings.properties import reserved
from ksketch.settings.properties.merge import PASSWORD_FILE, VARIABLES
from tests.support import ROOT
from tests.support.manual import PAGES, names, prose, quoted, read, rows, section

from .shell import settings_of

CONFIGURATION = "docs/configuration.md"
NOWHERE = ["-b", "127.0.0.1:1", "-t", "moves"]
# These give every setting something to act on.
EVERY_PART = {"--format": "json", "--key-type": "ipv4", "--window": "1m"}
# These go with --group, which needs text keys.
GROUP_FLAGS = {"--max-groups", "--group-candidates"}
OTHER_PROGRAMS = {"--build-arg", "--no-windows"}  # flags that the text names on their own
# Defaults that the manual describes in words, and their values for NOWHERE.
IN_WORDS = {"--name": "ksketch.moves"}
# The code keeps None for these, and computes the value where it is used.
COMPUTED = {
    *("--columns", "--dead-letter-topic", "--delimiter", "--max-memory"),
    *("--time-field", "--time-format", "--window-epsilon"),
}


def options(command):
    if isinstance(command, click.Group):
        return [option for each in command.commands.values() for option in options(each)]
    return [option for option in command.params if isinstance(option, click.Option)]


def flags(*commands):
    return {flag for name in commands for o in options(main.commands[name]) for flag in o.opts}


def defaults(page):
    """By flag. A row of several flags has a default for each, or one for all."""
    found = {}
    for named, default, _ in rows(page, "flag", "default"):
        several = [flag for flag in quoted(named) if flag.startswith("--")] or quoted(named)
        values = default.split(", ") if len(quoted(default)) > 1 else [default] * len(several)
        found |= {flag: value.strip("`") for flag, value in zip(several, values, strict=True)}
    return found


def test_the_tables_have_the_flags_of_run():
    assert names(CONFIGURATION, "flag", "default") == flags("run") - {"--config"}


@pytest.mark.parametrize(("flag", "default"), defaults(CONFIGURATION).items())
def test_a_flag_of_run_has_the_default_that_is_shown(flag, default):
    (option,) = (o for o in options(main.commands["run"]) if flag in o.opts)
    others = [word for part in EVERY_PART.items() for word in part]
    base = [*NOWHERE, *([] if flag in EVERY_PART else others)]
    if flag in GROUP_FLAGS:
        base = [*NOWHERE, "--format", "json", "--group", "tenant"]
    settings = settings_of(*base)
    if default in {"", "off", "none"} or flag in COMPUTED:
        held = asdict(settings) | asdict(settings.sketches["default"])
        assert not held.get(option.name) or set(option.opts) & set(NOWHERE)
        assert flag in COMPUTED or "[default" not in (option.help or "")
    else:
        assert settings_of(*base, flag, IN_WORDS.get(flag, default)) == settings
    if flag not in COMPUTED | IN_WORDS.keys():
        assert re.findall(r"\[default: (.*)\]", option.help or "") in ([], [default])


def test_the_tables_have_the_flags_for_files_and_their_defaults():
    page = "docs/files.md"
    assert names(page, "flag", "default") == flags("demo")
    for flag, default in defaults(page).items():
        (option,) = (o for o in options(main.commands["demo"]) if flag in o.opts)
        held = getattr(ReadOptions(), option.name, False)
        if helped := re.findall(r"\[default: (\S*)\]", option.help):
            assert (helped, held or default) == ([default], default)
        else:
            assert not held, flag


def test_the_table_has_the_options_of_size():
    assert names("docs/sizing.md", "option") == flags("size") - flags("run") - {"-J", "--json"}


@pytest.mark.parametrize(
    ("command", "page", "heading"),
    [
        ("query", "docs/queries.md", "From the command line"),
        ("produce", "docs/files.md", None),
        ("config", CONFIGURATION, None),
        ("export", "docs/operations.md", "Exports and backups"),
        ("inspect", "docs/operations.md", "Exports and backups"),
        ("merge", "docs/operations.md", "Exports and backups"),
    ],
)
def test_a_commands_page_has_each_flag_that_is_not_a_flag_of_run(command, page, heading):
    text = section(page, heading) if heading else read(page)
    written = set(re.findall(r"(?<![\w-])--?[\w-]+", text)) | flags("run")
    assert [o.opts for o in options(main.commands[command]) if not written & set(o.opts)] == []


def test_every_command_is_in_the_manual():
    manual = "".join(map(read, PAGES))
    assert [name for name in main.commands if f"ksketch {name}" not in manual] == []


@pytest.mark.parametrize("page", PAGES)
def test_every_flag_in_the_text_exists(page):
    tools = "".join(path.read_text() for path in ROOT.glob("tests/*/__main__.py"))
    known = {flag for option in options(main) for flag in option.opts} | {"--help", "--version"}
    known |= {*OTHER_PROGRAMS, *re.findall(r'"(--[\w-]+)"', tools)}
    ours = (text for text in quoted(prose(page)) if re.match("--|ksketch ", text))
    assert set(re.findall(r"(?<!\S)--\w[\w-]*", " ".join(ours))) - known == set()


def test_the_manual_has_the_variables_that_are_read():
    manual = set(re.findall(r"\bKSKETCH_\w+", "".join(map(read, PAGES))))
    for_flags = {option.envvar for option in options(main)} - {None}
    others = {*VARIABLES, PASSWORD_FILE, TOKEN_VARIABLE, "KSKETCH_KERNEL"}
    set_by_kubernetes = {"KSKETCH_PORT"}
    assert manual - set_by_kubernetes == for_flags | others


def test_the_files_keys_are_the_flags_names_or_are_named_in_the_text():
    long = (flag for flag in names(CONFIGURATION, "flag", "default") if flag.startswith("--"))
    from_flags = {flag.removeprefix("--").replace("-", "_") for flag in long}
    text = prose(CONFIGURATION).partition("## The configuration file")[2].partition("\n#")[0]
    spelled = set(re.findall(r"`\[?([a-z_]+)(?:`|\]|\.NAME)", text)) - {"default"}
    keys = (from_flags - {name.removesuffix("s") for name in spelled}) | spelled
    assert keys == TOP_KEYS.keys() | SKETCH_KEYS.keys()


def test_the_consumers_have_the_properties_that_are_shown(monkeypatch):
    shown = {
        name: json.loads(value)
        for named, values, _ in rows(CONFIGURATION, "property", "set to")
        for name, value in zip(quoted(named), values.split(", "), strict=True)
    }
    monkeypatch.setattr("ksketch.kafka.client_factory.Consumer", dict)
    clients = ClientFactory({"bootstrap.servers": "127.0.0.1:1"})
    config = clients.record_consumer("group") | clients.group_consumer("group", print, print)
    assert shown == {name: value for name, value in config.items() if isinstance(value, int)}


def test_the_fetch_wait_grows_with_the_partitions_unless_the_user_sets_it(monkeypatch):
    def wait_ms(partitions, properties):
        clients = ClientFactory({"bootstrap.servers": "127.0.0.1:1"} | properties)
        return clients.record_consumer("group", partitions)["fetch.wait.max.ms"]

    monkeypatch.setattr("ksketch.kafka.client_factory.Consumer", dict)
    assert [wait_ms(count, {}) for count in (1, 40, 44, 400, 10_000)] == [10, 10, 11, 100, 100]
    assert wait_ms(400, {"fetch.wait.max.ms": 7}) == 7


def test_the_reserved_properties_are_those_that_are_rejected():
    shown = {
        name: must_be
        for named, must_be, _ in rows("docs/connecting.md", "property", "must be")
        for name in quoted(named)
    }
    fixed = {name: f"`{value}`" for name, (value, _) in reserved.FIXED_PROPERTIES.items()}
    outright = fixed | dict.fromkeys(reserved.FORBIDDEN_PROPERTIES, "unset")
    assert shown.items() >= outright.items()
    for name in shown.keys() - outright.keys():  # those with a least value
        assert reserved.rejection_reason(name, "0") or reserved.rejection_reason(name, "0.9"), name
