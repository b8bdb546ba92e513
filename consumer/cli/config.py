"""`ksketch config check`."""

from pathlib import Path
from typing import Any

import click

from ..control.wire import Document
from ..preflight import check_offline
from ..rehearsal import dry_run
from ..render import print_json, print_notes, print_table
from ..settings.log_choices import choose_log_format, choose_log_level
from ..settings.sources import build_settings, read_toml
from ..text import printable
from .description import describe_deployment
from .options import given, json_option
from .run_options import run_options

_EXAMPLES = """\b
Examples:
  ksketch config check ksketch.toml
  ksketch config check ksketch.toml --connect
  ksketch config check -b localhost:9092 -t traffic --key-type ipv4 --window 1m -J
"""


@click.group(epilog=_EXAMPLES)
def config() -> None:
    """Check a deployment's settings before they are used."""


@config.command(epilog=_EXAMPLES, short_help="Check settings, and print what they come to.")
@click.option(
    "--connect",
    is_flag=True,
    help="Also log in, look for the topics, and try the stored snapshots as a restart would.",
)
@json_option
@run_options
@click.argument("file", type=click.Path(path_type=Path), required=False)
def check(
    file: Path | None, config: Path | None, connect: bool, as_json: bool, **flags: Any
) -> None:
    """Check the settings that `ksketch run` would have, and print what they come to.

    FILE is the TOML file, as with --config. Nothing is created or changed, and only --connect
    contacts a broker. It exits with 2 on a wrong setting, and with 1 if the cluster or the stored
    snapshots would stop a worker.
    """
    if file is not None and config is not None:
        raise click.UsageError("give the file once, as FILE or with --config")
    file, flags = file or config, given(flags)
    document = read_toml(file)
    logs = {
        "log_format": choose_log_format(document, flags),
        "log_level": choose_log_level(document, flags),
    }
    settings = build_settings(file, document, flags)
    check_offline(settings)
    report = describe_deployment(settings) | logs
    verdict = "The settings are valid. --connect also tries the cluster and the stored snapshots."
    if connect:
        findings = dry_run(settings)
        warnings = list(map(printable, findings.warnings))
        print_notes(f"A start would warn: {warning}" for warning in warnings)
        report["cluster"] = findings._replace(warnings=warnings)._asdict()
        verdict = "The settings are valid, and fit the cluster and the stored snapshots."
    if as_json:
        print_json(report)
    else:
        _print_report(report)
        click.echo(verdict)


def _print_report(report: Document) -> None:
    facts = {name: value for name, value in report.items() if not isinstance(value, dict)}
    _print_section("deployment", facts.pop("name"), facts)
    for name, sketch in report["sketches"].items():
        _print_section("sketch", name, sketch)
    _print_section("Kafka property", "value", report["kafka"])
    _print_section("Schema Registry property", "value", report["schema_registry"])
    if cluster := report.get("cluster"):
        partitions = [f"{topic} ({count})" for topic, count in cluster["partitions"].items()]
        _print_section("cluster", "found", cluster | {"partitions": partitions, "warnings": None})


def _print_section(kind: str, name: str, facts: Document) -> None:
    """It leaves out what is off or empty. A list has a row for each item."""
    rows: list[tuple[str, object]] = []
    for fact, value in facts.items():
        if isinstance(value, list):
            rows += [(fact * (number == 0), item) for number, item in enumerate(value)]
        elif value is not None and value is not False:
            rows.append((fact, "true" if value is True else value))
    if rows:
        print_table([kind, name], rows)
        click.echo()
