"""`ksketch reset`, which deletes a deployment's own consumer groups, topics and files.

The groups go first. If the command then fails, the counts that remain are still right, whereas a
group without its counts would tell the next worker that they had been lost. The control and replies
topics go last, so that a second attempt still recognizes the deployment.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import click

from ..errors import KsketchError, SettingsError
from ..kafka.client_factory import ClientFactory
from ..kafka.deletion import DeploymentAdmin, Resources
from ..kafka.internal_topics import describe_deployments
from ..settings.load import ConnectionSettings, load_connection, load_settings
from ..settings.model import DEFAULT_SKETCH
from ..store.directory_store import DirectoryStore
from ..wording import printable
from .options import checkpoint_dir_option, deployment_options, given
from .render import print_notes

_EXAMPLES = """\b
Examples:
  ksketch reset -b localhost:9092 -t stock-moves
  ksketch reset --config ksketch.toml --yes
"""


class _Deployment(NamedTuple):
    """What the flags or the file say about the deployment."""

    connection: ConnectionSettings
    inputs: list[str]
    sketches: list[str]


@click.command(epilog=_EXAMPLES, short_help="Delete a deployment's counts, to start from scratch.")
@deployment_options
@checkpoint_dir_option
@click.option("--yes", is_flag=True, help="Delete without asking. Required with no terminal.")
def reset(config: Path | None, yes: bool, **flags: Any) -> None:
    """Delete a deployment's own consumer groups, topics and checkpoint files.

    It lists them and asks first. All of the deployment's workers must be stopped. Input topics and
    dead-letter topics are never deleted. To keep a copy of the counts, run `ksketch export` first.
    """
    deployment = _load_deployment(config, given(flags))
    names, properties, folder = deployment.connection
    admin = DeploymentAdmin(names, ClientFactory(properties))
    store = None if folder is None else DirectoryStore(folder / names.name)

    def find() -> tuple[Resources, int]:
        file_count = len(store.files()) if store else 0
        found = admin.find(deployment.inputs, deployment.sketches, has_files=file_count > 0)
        if found.workers:
            raise KsketchError(
                f"{names.name} is running; stop all of its workers first, including programs with "
                "the plugin. A killed worker counts as running until its session times out"
            )
        return found, file_count

    found, file_count = find()
    dead_letters = f"{names.name}.dead-letters"
    topics = admin.cluster.topic_names()
    if dead_letters in topics:
        found.kept[f"topic {dead_letters}"] = "it may have the only copies of rejected records"
    if not (found.groups or found.topics or file_count):
        others = describe_deployments(topics, besides=names.name)
        click.echo(f"{names.name} has nothing to delete{others}")
        _print_kept(found)
        return

    _print_plan(names.name, found, f"{file_count:,} files in {store}" if file_count else None)
    if not file_count and names.state not in found.topics:
        print_notes([_no_counts_note(names.state, store)])
    if not yes:
        _confirm()
        find()  # a worker may have started meanwhile

    for group in found.groups:
        admin.delete_group(group)
        click.echo(f"Deleted group {group}")
    if store and file_count:
        store.delete_files()
        click.echo(printable(f"Deleted the files in {store}"))
    for topic in found.topics:
        admin.delete_topic(topic)
        click.echo(f"Deleted topic {topic}")


def _load_deployment(config: Path | None, flags: dict[str, Any]) -> _Deployment:
    if config is not None:
        settings = load_settings(config, flags)
        properties = dict(settings.properties)
        connection = ConnectionSettings(settings.names, properties, settings.checkpoint_dir)
        return _Deployment(connection, settings.topics, list(settings.sketches))
    if "name" not in flags and "topics" not in flags:
        raise SettingsError("say which deployment to reset, with -t TOPIC, --name or --config")
    inputs = list(flags.get("topics", ()))
    return _Deployment(load_connection(None, flags), inputs, [DEFAULT_SKETCH])


def _print_plan(name: str, found: Resources, files: str | None) -> None:
    click.echo(f"This deletes all that {name} has counted:")
    for group in found.groups:
        click.echo(f"  group {group}")
    if files is not None:
        click.echo(f"  {printable(files)}")
    for topic in found.topics:
        click.echo(f"  topic {topic}")
    _print_kept(found)


def _print_kept(found: Resources) -> None:
    for resource, reason in found.kept.items():
        click.echo(f"It keeps {resource}: {reason}.")


def _no_counts_note(state_topic: str, store: DirectoryStore | None) -> str:
    places = f"topic {state_topic}" if store is None else f"topic {state_topic} or in {store}"
    return (
        f"Warning: there are no counts in {places}. If the workers keep theirs in a folder, they "
        "will resume from it; give that --checkpoint-dir here too."
    )


def _confirm() -> None:
    """Ask the user, and raise unless the answer is yes."""
    if not (sys.stdin and sys.stdin.isatty()):
        raise SettingsError("nothing was deleted, as there is no terminal to ask on; add --yes")
    click.confirm("Delete them?", abort=True)
