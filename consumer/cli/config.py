"""`ksketch config check`.

What settings come to, as a document that holds no secret.
"""

from pathlib import Path
from typing import Any

import click

from sketch_core.worker_api import domain_keys

from ..query.protocol import Document
from ..settings.load import build_settings, choose_log_format, choose_log_level, read_toml
from ..settings.memory import estimate_memory
from ..settings.model import Settings, SketchSettings
from ..settings.properties.redaction import redact_properties
from ..settings.values import format_duration_ms, format_time
from ..text import printable
from ..worker.dry_run import check_offline, dry_run
from .options import given, json_option
from .render import print_json, print_notes, print_table
from .run import run_options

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


def describe_deployment(settings: Settings) -> Document:
    names, folder, backup = settings.names, settings.checkpoint_dir, settings.restore_from
    host, port = settings.listen
    return {
        "name": names.name,
        "topics": settings.topics,
        "groups": [names.name, names.control],
        "control_topic": names.control,
        "replies_topic": names.replies,
        "state_topic": names.state if folder is None else None,
        "dead_letter_topic": settings.dead_letter_topic_in_use,
        "checkpoint_dir": folder and _path(folder / names.name),
        "checkpoint_interval_seconds": settings.checkpoint_interval,
        "restore_from": backup and _path(backup),
        "accept_gaps": settings.accept_gaps,
        "reset_windows": settings.reset_windows,
        "max_memory": settings.max_memory,
        "listen": f"[{host}]:{port}" if ":" in host else f"{host}:{port}",
        "sketches": {name: _describe_sketch(each) for name, each in settings.sketches.items()},
        "kafka": redact_properties(settings.properties),
        "schema_registry": redact_properties(settings.schema_registry),
    }


def describe_shape(sketch: SketchSettings) -> Document:
    points, size = sketch.new_sketch_pair().points, estimate_memory(sketch)
    return {
        "epsilon": sketch.epsilon,
        "confidence": sketch.confidence,
        "width": points.width,
        "depth": points.depth,
        "point_bytes": size.points,
        "range_bytes": size.ranges,
        "key_bytes": size.keys,
        **({"bucket_bytes": size.bucket, "keep": size.buckets} if size.buckets else {}),
        "bytes_a_shard": size.shard,
    }


def _describe_sketch(sketch: SketchSettings) -> Document:
    ranges, watched = sketch.new_sketch_pair().ranges, sketch.watched
    has_fields = sketch.has_fields
    return {
        "topics": list(sketch.topics),
        "from": format_time(sketch.start) if isinstance(sketch.start, int) else sketch.start,
        "format": sketch.format,
        "key_format": sketch.key_format,
        "key_field": sketch.key_field if has_fields else None,
        "delta_field": sketch.delta_field if has_fields and not sketch.count else None,
        "minus_field": sketch.minus_field,
        "count": sketch.count,
        "where": list(map(printable, sketch.where)),
        "on_bad_record": sketch.on_bad_record,
        "key_type": sketch.key_type,
        "scale": sketch.scale,
        "seed": sketch.seed,
        "range": ":".join(map(str, domain_keys(ranges))) if ranges else None,
        "range_epsilon": sketch.range_epsilon if ranges else None,
        "candidates": sketch.candidates,
        "audit_size": sketch.audit_size,
        "window": sketch.window and format_duration_ms(sketch.window),
        "window_epsilon": sketch.window and (sketch.window_epsilon or sketch.epsilon),
        "time_field": sketch.time_field,
        **describe_shape(sketch),
        "watch_keys": list(watched.keys),
        "watch_ranges": list(watched.ranges),
    }


def _path(path: Path) -> str:
    return printable(str(path.absolute()))  # a name need not be UTF-8, and JSON must
