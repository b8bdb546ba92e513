"""Writes what `ksketch config check --connect` has found in a topic's records, as JSON or text."""

import click

from ..decoding.advice.readings import Reading, Update
from ..decoding.advice.suggest_flags import Advice
from ..query.keys import write_key
from ..query.protocol import Document
from ..wording import printable
from ..worker.sample_check import SampleReport
from .render import format_key, print_notes, print_table


def describe_sample(report: SampleReport, key_parts: int) -> Document:
    """Return the report as a document. Its field names are public."""
    return {
        "sketch": report.sketch,
        "topic": report.topic,
        "empty": report.is_empty,
        "records": report.records,
        "counted": report.counted,
        "rejected": [
            each._replace(example=printable(each.example))._asdict() for each in report.rejected
        ],
        "filtered": report.filtered,
        "filter_hint": printable(report.filter_hint) or None,
        "tombstones": report.tombstones,
        "updates": report.updates,
        "first_updates": _describe_updates(report.first_updates, key_parts),
        "warnings": list(map(printable, report.warnings)),
        "advice": _describe_advice(report.advice) if report.advice else None,
    }


def _describe_advice(advice: Advice) -> Document:
    return {
        "description": printable(advice.description),
        "certain": advice.is_certain,
        "readings": list(map(_describe_reading, advice.readings)),
    }


def _describe_reading(reading: Reading) -> Document:
    return {
        "flags": printable(reading.flags),
        "first_updates": _describe_updates(reading.updates, reading.settings.key_parts),
        "rejected": reading.rejected,
    }


def _describe_updates(updates: list[Update], key_parts: int) -> list[Document]:
    return [{"key": write_key(key, key_parts), "delta": delta} for key, delta in updates]


def print_sample_warnings(report: SampleReport) -> None:
    subject = f"sketch {report.sketch}, topic {report.topic}"
    print_notes(f"Warning: {subject}: {warning}" for warning in report.warnings)


def print_sample(report: SampleReport, key_parts: int) -> None:
    """Print what became of the records, their first updates, and any advice."""
    if not report.records:
        problem = "is empty" if report.is_empty else "gave no record to try"
        click.echo(
            f"Topic {report.topic} {problem}, so sketch {report.sketch} is untested on it.\n"
        )
        return
    outcomes = [
        ("records read", report.records),
        ("counted", report.counted),
        *((f"rejected ({each.reason})", each.records) for each in report.rejected),
        ("filtered", report.filtered),
        ("tombstones", report.tombstones),
    ]
    print_table([f"sample for sketch {report.sketch}", report.topic], outcomes)
    click.echo()
    if report.first_updates:
        updates = _describe_updates(report.first_updates, key_parts)
        print_table(
            [f"key (first {len(updates)} of {report.updates:,} updates)", "delta"],
            [(format_key(update["key"]), update["delta"]) for update in updates],
        )
        click.echo()
    lines = [f"Rejected ({each.reason}), as in {each.example}" for each in report.rejected]
    if report.filter_hint:
        lines.append(f"Filtered, for example because {report.filter_hint}")
    if report.advice:
        lines += _advice_lines(report.advice)
    for line in lines:
        click.echo(printable(line))
    if lines:
        click.echo()


def _advice_lines(advice: Advice) -> list[str]:
    lines = [f"Advice: {advice.description}."]
    if advice.readings:
        lines.append("This would read them:" if advice.is_certain else "Some ways to read them:")
    for reading in advice.readings:
        lines += [f"  {reading.flags}", f"      {reading.describe_outcome()}"]
    return lines
