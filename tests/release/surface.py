"""Observes the parts of the public surface that need no broker, as facts.

Each of `PARTS` takes a release, whose files it may read, and an empty folder.
"""

import inspect
import json
import logging
import os
import re
import shutil
import sys
from contextlib import chdir
from importlib.metadata import entry_points
from unittest.mock import patch

import click
from click.testing import CliRunner

import ksketch
import sketch_core
from ksketch.cli.main import main as root_command  # the only import from a submodule
from tests.support import commands

from . import facts
from .answers import words_of

_BROKER = "127.0.0.1:1"  # `config check` without --connect never contacts it
# Only ksketch makes these, as it does an AttachedConsumer, so their constructors may change.
_RESULTS = {"Estimate", "Ranking", "Audit"}
_FORMATS = ["json", "text", "msgpack", "int64", "int32", "packed", "debezium", "avro", "protobuf"]
_JSON = {"format": "json"}
_RANGE = {"key_type": "int", "range": "0:999"}
_WINDOW = {"window": "1m"}
_REGISTRY = {"schema_registry": "http://127.0.0.1:1"}

# A setting, a value to try, and the other settings that it needs. A default is never first.
_DEPLOYMENT_SETTINGS = [
    ("name", "shop", {}),
    ("bootstrap_server", "127.0.0.1:2", {}),
    ("checkpoint_dir", "checkpoints", {}),
    ("restore_from", "backup.ksketch", {}),
    ("accept_gaps", True, {}),
    ("reset_windows", True, {}),
    ("max_memory", "2GB", {}),
    ("checkpoint_interval", "500ms", {}),
    ("listen", "127.0.0.1:0", {}),
    ("dead_letter_topic", "bad", {"on_bad_record": "dead-letter"}),
    ("command_config", "client.properties", {}),
    ("schema_registry", "http://127.0.0.1:1", {}),
    ("kafka", {"client.id": "mine"}, {}),
    *(("log_format", choice, {}) for choice in ["json", "text"]),
    *(("log_level", choice, {}) for choice in ["error", "warning", "info"]),
]
_SKETCH_SETTINGS = [
    ("topics", ["one", "two"], {}),
    *(("format", choice, _REGISTRY) for choice in _FORMATS),
    ("key_field", "item.sku", _JSON),
    ("key_field", "kafka:key", _JSON),
    ("delta_field", "new", _JSON),
    ("minus_field", "old", _JSON),
    ("count", True, {}),
    ("where", ["status=paid", "status=sent"], _JSON),
    *(("key_format", choice, {}) for choice in ["int64", "int32", "text"]),
    *(("on_bad_record", choice, {}) for choice in ["fail", "dead-letter", "skip"]),
    *(("from", choice, {}) for choice in ["end", "beginning", "2026-01-01T00:00:00Z"]),
    *(("key_type", choice, {}) for choice in ["int", "ipv4", "text"]),
    ("scale", 2, {}),
    ("epsilon", 0.01, {}),
    ("confidence", 0.9, {}),
    ("seed", 5, {}),
    ("range", "-5:999", {"key_type": "int"}),
    ("range_epsilon", 0.01, _RANGE),
    ("candidates", 8, {}),
    ("audit_size", 8, {}),
    ("window", "5m", {}),
    ("keep", 3, _WINDOW),
    ("time_field", "at", _WINDOW | _JSON),
    ("window_epsilon", 0.01, _WINDOW),
    ("watch_keys", ["sku-7", "sku-8"], {}),
    ("watch_ranges", ["10:20"], _RANGE),
]
_FLAGS = {"topics": "--topic", "watch_keys": "--watch-key", "watch_ranges": "--watch-range"}
_LOGIN = {
    "KSKETCH_SECURITY_PROTOCOL": "sasl_plaintext",
    "KSKETCH_SASL_MECHANISM": "PLAIN",
    "KSKETCH_SASL_USERNAME": "someone",
}
_VARIABLES = [
    {"KSKETCH_BOOTSTRAP_SERVER": "127.0.0.1:2"},
    {"KSKETCH_NAME": "shop"},
    {"KSKETCH_CHECKPOINT_DIR": "checkpoints"},
    {"KSKETCH_MAX_MEMORY": "2GB"},
    {"KSKETCH_LISTEN": "127.0.0.1:0"},
    {"KSKETCH_COMMAND_CONFIG": "client.properties"},
    {"KSKETCH_SCHEMA_REGISTRY": "http://127.0.0.1:1"},
    {"KSKETCH_LOG_FORMAT": "json"},
    {"KSKETCH_LOG_LEVEL": "error"},
    {"KSKETCH_SSL_CA_LOCATION": "probe"},
    _LOGIN | {"KSKETCH_SASL_PASSWORD": "made-up"},
    _LOGIN | {"KSKETCH_SASL_PASSWORD_FILE": "password.txt"},
]


def python(_release, _folder):
    """The two packages' exports, and the members of their classes and results."""
    for package in ksketch, sketch_core:
        for export in package.__all__:
            name = f"{package.__name__}.{export}"
            yield from _of_export(name, getattr(package, export))
    points = sketch_core.Sketch(0.01, candidates=4, audit_size=4)
    points.update(["a", "b"], [2, 1])
    ranges = sketch_core.RangeSketch(0, 99, 0.1)
    ranges.update([1, 2], [2, 1])
    instances = {
        "sketch_core.Sketch": points,
        "sketch_core.RangeSketch": ranges,
        "sketch_core.Estimate": points.query(["a"]),
        "sketch_core.Ranking": points.top(1),
        "sketch_core.Audit": points.audit(),
        "sketch_core.Sketch.inner_product()": points.inner_product(points),
        "sketch_core.RangeSketch.range()": ranges.range(0, 9),
        "sketch_core.RangeSketch.quantiles()": ranges.quantiles([0.5]),
        "ksketch.Record": ksketch.Record("moves", 0, 0, b"a", b"1"),
        "sketch_core.InputError": sketch_core.InputError("no"),
        "ksketch.QueryError": ksketch.QueryError("refused", "no"),
    }
    # These cannot be made with no broker, and their methods can be seen without __init__.
    for kind in ksketch.Client, ksketch.Emitter:
        instances[f"ksketch.{kind.__name__}"] = object.__new__(kind)
    for name, instance in instances.items():
        yield from facts.of_members(name, instance)
        for kind in type(instance).__mro__:
            if kind.__name__ in _RESULTS:
                yield f"{name} is a sketch_core.{kind.__name__}"


def _of_export(name, export):
    yield f"{name} is exported"
    if inspect.isclass(export) and issubclass(export, Exception):
        for base in export.__mro__[1:]:
            yield f"{name} is caught as {base.__name__}"
        if inspect.isfunction(export.__init__):
            yield from facts.of_signature(name, export)
    elif callable(export) and export.__name__ not in {"AttachedConsumer", *_RESULTS}:
        yield from facts.of_signature(name, export)


def command_line(_release, _folder):
    """Every command, with its flags and arguments."""
    return _of_command("ksketch", root_command, None)


def _of_command(name, command, parent):
    yield f"{name} can be called"
    context = click.Context(command, parent, **command.context_settings)
    parameters = list(command.params)
    if command.add_help_option:
        # Not from `get_params`: click keeps the help option that another test's context gave it.
        parameters.append(click.Option(command.get_help_option_names(context), is_flag=True))
    arguments = [each for each in parameters if isinstance(each, click.Argument)]
    for position, argument in enumerate(arguments):
        yield f"{name} takes an argument at position {position}"
        if argument.nargs == -1:
            yield f"{name} takes any number of arguments from position {position}"
        if argument.required:
            yield f"{name} requires the argument at position {position}"
        for word in _completions(argument, context):
            yield f"{name} takes {word} at position {position}"
    for option in parameters:
        if isinstance(option, click.Option):
            yield from _of_option(name, option, context)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _of_command(f"{name} {word}", subcommand, context)


def _of_option(command, option, context):
    spellings = [*option.opts, *option.secondary_opts]
    for flag in spellings:
        name = f"{command} {flag}"
        for other in set(spellings) - {flag}:
            yield f"{name} is the same as {other}"
        yield f"{name} takes no value" if option.is_flag else f"{name} takes a value"
        if option.multiple:
            yield f"{name} may be repeated"
        if option.required:
            yield f"{command} requires {flag}"
        if option.envvar:
            yield f"{name} may come from {option.envvar}"
        for word in _completions(option, context):
            yield f"{name} may be {word}"
        if (default := _default_of(option)) is not None:
            yield f"{name} defaults to {default}"


def _completions(parameter, context):
    return [item.value for item in parameter.shell_complete(context, "") if item.type == "plain"]


def _default_of(option):
    """Click's own, or the one word that the help gives. `settings` has those that take effect."""
    if isinstance(option.default, str | int | float) and not option.is_flag:
        return option.default
    stated = re.search(r"\[default: (\S+)\]", option.help or "")
    return stated[1] if stated else None


def settings(_release, folder):
    """The defaults, and what each setting changes in `config check`: as TOML, and as a flag."""
    _write_inputs(folder)
    for path, value in _check(folder, {}).items():
        yield f"by default, {path} = {value}"
    plain = {}
    tried_as_flags = set()
    for setting, value, needs in _DEPLOYMENT_SETTINGS + _SKETCH_SETTINGS:
        if str(needs) not in plain:
            plain[str(needs)] = _check(folder, needs)
        before = plain[str(needs)]
        after = _check(folder, needs | {setting: value})
        yield from _effects(f"TOML {setting} = {_toml(value)}", before, after)
        if setting not in tried_as_flags:  # `command_line` has each flag's other choices
            tried_as_flags.add(setting)
            flags = _as_flags(setting, value)
            yield from _effects(f"flag {' '.join(flags)}", before, _check(folder, needs, flags))


def environment(_release, folder):
    """What each environment variable changes, and the groups of entry points."""
    _write_inputs(folder)
    before = _check(folder, {})
    for variables in _VARIABLES:
        with patch.dict(os.environ, variables):
            after = _check(folder, {})
        name = " ".join(f"{variable}={value}" for variable, value in variables.items())
        yield from _effects(name, before, after)
    version = commands.ksketch("--version", env=os.environ | {"KSKETCH_KERNEL": "numpy"})
    if "numpy" in version.stdout:
        yield "KSKETCH_KERNEL=numpy has --version say numpy"
    if entry_points(group="console_scripts", name="ksketch"):
        yield "entry point ksketch is in the group console_scripts"
    install_format(folder, "words", "json:loads")
    with patch.object(sys, "path", [str(folder), *sys.path]):
        after = _check(folder, {"format": "words"})
    yield from _effects("entry point words in the group ksketch.formats", before, after)


def install_format(folder, name, function):
    """Make `folder` hold an installed package that offers a format."""
    package = folder / f"{name}-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text(f"[ksketch.formats]\n{name} = {function}\n")


def _write_inputs(folder):
    (folder / "client.properties").write_text("client.id=from-a-file\n")
    (folder / "password.txt").write_text("made-up\n")
    (folder / "backup.ksketch").write_bytes(sketch_core.Sketch(0.1).to_bytes())


def _check(folder, chosen, flags=()):
    """The values that `config check -J` prints for a file of these settings; none if it refuses."""
    of_a_sketch = {setting for setting, _, _ in _SKETCH_SETTINGS}
    top = []
    table = ["[sketch.default]"]
    for setting, value in ({"bootstrap_server": _BROKER, "topics": ["moves"]} | chosen).items():
        lines = table if setting in of_a_sketch else top
        lines.append(f"{setting} = {_toml(value)}")
    (folder / "ksketch.toml").write_text("\n".join(top + table))
    with chdir(folder):
        done = _run("config", "check", "ksketch.toml", "-J", *flags)
    if done.exit_code:
        return {}
    values = facts.values_in(json.loads(done.stdout.replace(str(folder.resolve()), ".")))
    # How much memory a shard takes is no promise.
    return {path: value for path, value in values.items() if "bytes" not in path}


def _effects(name, before, after):
    if after:
        yield f"{name} is accepted"
    for path, value in after.items():
        if before.get(path) != value:
            yield f"{name} gives {path} = {value}"


def _toml(value):
    return json.dumps(value, separators=(", ", " = "))


def _as_flags(setting, value):
    flag = _FLAGS.get(setting, "--" + setting.replace("_", "-"))
    if value is True:
        return [flag]
    if isinstance(value, dict):
        return [word for name in value for word in ("-X", f"{name}={value[name]}")]
    values = value if isinstance(value, list) else [value]
    return [word for each in values for word in (flag, str(each))]


def json_output(release, folder):
    """The fields that each command prints under -J."""
    shapes = {}
    for answer in release.lines("answers.jsonl"):
        request = answer["request"]
        span = " with a span" if "since" in request else ""
        name = f"query {request['op']}{span}" if answer["reply"]["ok"] else "query that fails"
        # The first of each kind. test_state.py compares every field of the others.
        shapes.setdefault(name, ["query", "--snapshot", release.export, *words_of(request)])
    holed = shutil.copytree(release.checkpoint_dir, folder / "holed")
    for partition in holed.glob("*/stock/*/0"):
        shutil.rmtree(partition)
    (folder / "points").write_bytes(sketch_core.Sketch(0.1).to_bytes())
    (folder / "ranges").write_bytes(sketch_core.RangeSketch(0, 9, 0.1).to_bytes())
    shapes |= {
        "query of a folder with a hole": ["query", "--snapshot", holed, "--sketch=stock", "info"],
        "query of a library sketch": ["query", "--snapshot", folder / "points", "point", "a"],
        "inspect of a folder with a hole": ["inspect", holed],
        "inspect of a library sketch": ["inspect", folder / "points"],
        "inspect of a library range sketch": ["inspect", folder / "ranges"],
        "size": ["size", "--error", "500", "--volume", "2e6", "--window", "1m"],
        "config check": ["config", "check", "-b", _BROKER, "-t", "moves", "--window", "1m"],
    }
    for name, words in shapes.items():
        printed = _run(*words, "-J").stdout
        yield from facts.of_fields(f"{name}: $", json.loads(printed or "null"))


def exit_codes(release, folder):
    """How commands end on success, on a failure and on a wrong call."""
    (folder / "damaged").write_bytes(release.export.read_bytes()[:-1])
    shutil.copy(release.export, folder / "export")
    calls = [
        "--help",
        "--version",
        "no-such-command",
        "completion bash",
        "completion no-such-shell",
        "config check -b 127.0.0.1:1 -t moves",
        "config check -b 127.0.0.1:1 -t moves --epsilon 7",
        "demo --no-such-flag",
        "export",
        "inspect damaged",
        "inspect no-such-file",
        "merge export -o merged",
        "merge export --flatten points --sketch stock -o points",
        "merge export --flatten ranges --sketch shelves -o ranges",
        "merge points ranges -o mixed",
        "merge export",
        "produce",
        "query --snapshot export --sketch stock info",
        "query --snapshot export --sketch stock range 1 2",
        "query --snapshot export no-such-question",
        "size",
        "size --error 5",
    ]
    for call in calls:
        with chdir(folder):
            done = _run(*call.split())
        yield f"ksketch {call} exits with {done.exit_code}"


def _run(*words):
    """Run a command in this process, and take away the log handler that it adds."""
    log = logging.getLogger("ksketch")
    level = log.level
    with patch.object(log, "handlers", []):
        done = CliRunner().invoke(root_command, list(map(str, words)), catch_exceptions=False)
    log.setLevel(level)
    return done


PARTS = {
    "python": python,
    "command-line": command_line,
    "settings": settings,
    "environment": environment,
    "json-output": json_output,
    "exit-codes": exit_codes,
}
