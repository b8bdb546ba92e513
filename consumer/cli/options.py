"""The options that several commands share.

The options of the commands that read a user's CSV or JSON Lines.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from ..clients.client import Client
from ..query.protocol import DEFAULT_TIMEOUT_SECONDS
from ..settings.load import ConnectionSettings
from ..settings.model import DEFAULT_AUDIT_SIZE, DEFAULT_CANDIDATES, DEFAULT_KEEP, KEY_TYPES
from ..settings.properties.reserved import canonical_name
from ..settings.values import parse_duration_seconds
from .completion import files, folders, one_of

Command = TypeVar("Command", bound=Callable[..., None])

_ALSO_A_PROPERTY = {
    "bootstrap_server": "bootstrap.servers",
    "schema_registry": "schema.registry.url",
}


def _properties(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in pair for pair in pairs):
        # The argument is not repeated, because it may be a secret.
        raise click.BadParameter("write each as KEY=VALUE, like -X security.protocol=ssl")
    return {key.strip(): value for key, _, value in (pair.partition("=") for pair in pairs)}


def _below_properties(context: click.Context, option: click.Parameter, value: Any) -> Any:
    """A variable yields to -X, as to any flag. Click has read the command line's options first."""
    name = option.name or ""
    properties = set(map(canonical_name, context.params.get("kafka", ())))
    from_variable = context.get_parameter_source(name) == ParameterSource.ENVIRONMENT
    return None if from_variable and _ALSO_A_PROPERTY.get(name) in properties else value


def setting(*names: str, **attributes: Any) -> Callable[[Command], Command]:
    """An option that the environment may also give, as KSKETCH_ and its long name."""
    variable = "KSKETCH_" + names[-1].removeprefix("--").replace("-", "_").upper()
    attributes.setdefault("callback", _below_properties)
    return click.option(*names, envvar=variable, show_envvar=True, **attributes)


def listing(words: Sequence[str]) -> dict[str, Any]:
    """The attributes of an option that takes one of these. The settings refuse any other."""
    return {"metavar": "|".join(words), "shell_complete": one_of(*words)}


def deployment_options(command: Command) -> Command:
    options = [
        setting("-b", "--bootstrap-server", metavar="HOST:PORT", help="Brokers, comma-separated."),
        click.option(
            "-t", "--topic", "topics", multiple=True, metavar="TOPIC", help="A topic of records."
        ),
        setting("--name", help="The deployment's name.  [default: ksketch.FIRST_TOPIC]"),
        click.option(
            "--config",
            type=click.Path(path_type=Path),
            metavar="FILE",
            help="A TOML file of settings.",
        ),
        setting(
            "-F",
            "--command-config",
            metavar="FILE",
            shell_complete=files,
            help="A file of client properties, for Java or for librdkafka.",
        ),
        click.option(
            "-X",
            "kafka",
            multiple=True,
            metavar="KEY=VALUE",
            callback=_properties,
            help="A client property, by librdkafka's name or by Java's.",
        ),
    ]
    return with_options(options, command)


def size_options(command: Command) -> Command:
    """The settings that decide how large a shard is."""
    options = [
        click.option(
            "--key-type",
            **listing(KEY_TYPES),
            help="What a key is. Ranges need int or ipv4.  [default: text]",
        ),
        click.option(
            "--epsilon", type=float, help="Error, as a share of the volume.  [default: 0.0001]"
        ),
        click.option(
            "--confidence", type=float, help="How often an interval holds.  [default: 0.99]"
        ),
        click.option(
            "--range",
            metavar="LOW:HIGH",
            help="Answer ranges and quantiles over these integer keys. ipv4 needs none, or takes "
            "a CIDR block.",
        ),
        click.option(
            "--range-epsilon", type=float, help="Epsilon of each dyadic level.  [default: 0.001]"
        ),
        click.option(
            "--candidates",
            type=int,
            help=f"The largest K of top; 0 keeps no keys for it.  [default: {DEFAULT_CANDIDATES}]",
        ),
        click.option(
            "--audit-size",
            type=int,
            help="Keys counted exactly, to measure the error. 0 drops the sample, and only a "
            f"recount brings it back.  [default: {DEFAULT_AUDIT_SIZE}]",
        ),
        click.option(
            "--window",
            metavar="LENGTH",
            help="Also keep time buckets of this length, like 1m, to answer for spans of time.",
        ),
        click.option(
            "--keep", type=int, help=f"How many buckets a shard keeps.  [default: {DEFAULT_KEEP}]"
        ),
        click.option(
            "--window-epsilon", type=float, help="Epsilon of each bucket.  [default: --epsilon]"
        ),
    ]
    return with_options(options, command)


def with_options(options: Sequence[Callable[[Command], Command]], command: Command) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


timeout_option = click.option(
    "--timeout",
    metavar="DURATION",
    default=f"{DEFAULT_TIMEOUT_SECONDS:g}s",
    show_default=True,
    help="How long to wait for the workers' answer.",
)
checkpoint_dir_option = setting(
    "--checkpoint-dir",
    metavar="DIR",
    shell_complete=folders,
    help="The workers keep snapshots here, not in topic NAME.state.",
)
json_option = click.option("-J", "--json", "as_json", is_flag=True, help="Print it as JSON.")
output_option = click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    metavar="FILE",
    required=True,
    help="The file to write.",
)


def connect(connection: ConnectionSettings, timeout: str) -> Client:
    return Client(
        connection.properties["bootstrap.servers"],
        name=connection.names.name,
        timeout_seconds=parse_duration_seconds("--timeout", timeout),
        properties=connection.properties,
    )


def given(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, (), {})}


def file_options(command: Command) -> Command:
    """How to read a file. Each is a field of `Choices`."""
    column = "A column's name or number, or a dotted path in JSON Lines."
    options = [
        click.option("--key-field", metavar="NAME", help=f"{column}  [default: key]"),
        click.option(
            "--delta-field", metavar="NAME", help="The delta's, named likewise.  [default: delta]"
        ),
        click.option("--count", is_flag=True, default=None, help="Count each row as +1."),
        click.option("--no-header", is_flag=True, default=None, help="The first row is data."),
        click.option(
            "--delimiter",
            metavar="CHARACTER",
            callback=lambda _, __, text: "\t" if text in ("tab", r"\t") else text,
            help="Between columns, like ; or tab, where the file leaves it in doubt.",
        ),
        click.option(
            "--decimal-mark", type=click.Choice([".", ","]), help="Decides what 1,500 is."
        ),
        click.option(
            "--encoding", metavar="NAME", help="The file's, like windows-1252.  [default: UTF-8]"
        ),
        click.option(
            "--on-bad-record",
            type=click.Choice(["fail", "skip"]),
            help="What a bad row does.  [default: fail]",
        ),
    ]
    return with_options(options, command)
