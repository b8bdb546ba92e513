"""`ksketch size`."""

import math
import re
from dataclasses import replace
from typing import Any

import click

from sketch_core.worker_api import CELL_BYTES, MAX_CELLS, excerpt, round_epsilon

from ..errors import SettingsError
from ..query.protocol import Document
from ..settings.load import build_sketch_settings
from ..settings.memory import estimate_memory
from ..settings.model import SketchSettings
from ..settings.values import parse_bytes
from .config import describe_shape
from .options import given, json_option, size_options
from .render import print_json, print_table

_EXAMPLES = """\b
Examples:
  ksketch size --error 0.01%
  ksketch size --error 500 --volume 2e9 --partitions 12
  ksketch size --memory 256MB --partitions 12 --key-type ipv4
"""
_COARSEST = 0.5


@click.command(
    epilog=_EXAMPLES, short_help="Choose settings for a wanted error or a memory budget."
)
@click.option(
    "--error",
    metavar="AMOUNT|PERCENT",
    help="The wanted bound on a point's error: an amount, with --volume, or a share like 0.01%.",
)
@click.option("--volume", metavar="AMOUNT", help="The expected sum of all deltas' sizes.")
@click.option("--memory", metavar="SIZE", help="The budget for all shards, like 64MB.")
@click.option(
    "--partitions",
    type=click.IntRange(1, 10**6),
    default=1,
    metavar="N",
    show_default=True,
    help="Of all the topics together. Each has a shard.",
)
@size_options
@json_option
def size(
    error: str | None,
    volume: str | None,
    memory: str | None,
    partitions: int,
    as_json: bool,
    **flags: Any,
) -> None:
    """Turn a wanted error, or a memory budget, into settings and bytes.

    This goes by the proved bound, which holds for any stream. Calibrated intervals are usually
    far narrower: once there is data, `ksketch query info --error AMOUNT` goes by those.
    """
    if sum(goal is not None for goal in (error, memory, flags["epsilon"])) > 1:
        raise click.UsageError("give only one of --error, --memory and --epsilon")
    gross = None if volume is None else _positive("--volume", volume, "2e9")
    sketch = build_sketch_settings({"topics": ("any",), **given(flags)})
    if error is not None:
        epsilon = _for_error(error, gross)
        try:
            sketch = replace(sketch, epsilon=epsilon)
        except SettingsError:
            raise SettingsError(
                f"that needs --epsilon {epsilon:g}, which is past the limit of "
                f"{MAX_CELLS * CELL_BYTES >> 30} GiB a sketch; allow a larger error"
            ) from None
    elif memory is not None:
        sketch = replace(sketch, epsilon=_for_budget(sketch, memory, partitions))

    facts = _describe(sketch, partitions)
    if gross is not None:
        facts["error_bound"] = float(f"{gross * math.e / facts['width']:.3g}")
    chosen = given(flags) | {"epsilon": sketch.epsilon}
    words = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in chosen.items())
    if as_json:
        print_json(facts | {"flags": words})
    else:
        print_table(["setting", "value"], facts.items())
        click.echo(f"\nksketch run ... {' '.join(words.split())}")


def _positive(flag: str, text: str, example: str) -> float:
    plain = re.fullmatch(r"[0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?", text.strip())
    if not (plain and 1e-30 < float(text) < 1e30):
        raise SettingsError(f"{flag} must be a number above 0, like {example}, not {excerpt(text)}")
    return float(text)


def _for_error(error: str, volume: float | None) -> float:
    whole = 100 if error.endswith("%") else volume
    if whole is None:
        raise SettingsError(
            "the error follows the volume, the sum of all deltas' sizes; add --volume, "
            "or give --error as a share of it, like 0.01%"
        )
    share = _positive("--error", error.removesuffix("%"), "500 or 0.01%") / whole
    if share >= 1:
        raise SettingsError(f"--error {excerpt(error)} is the whole volume or more; ask for less")
    return round_epsilon(min(share, _COARSEST))


def _for_budget(sketch: SketchSettings, memory: str, partitions: int) -> float:
    """The least epsilon that fits. The ranges keep their own."""
    least, wider = (
        _describe(replace(sketch, epsilon=epsilon), partitions) for epsilon in (_COARSEST, 0.1)
    )
    budget = parse_bytes("--memory", memory)
    if (spare := budget - least["bytes_in_all"]) < 0:
        for_ranges = ", narrow --range or raise --range-epsilon" * bool(least["range_bytes"])
        for_windows = ", lower --keep" * bool(sketch.window)
        raise SettingsError(
            f"the budget is {budget:,} bytes, and these settings take {least['bytes_in_all']:,} at "
            f"any epsilon; allow more memory, or lower --candidates and --audit-size"
            f"{for_ranges}{for_windows}"
        )
    # Buckets with no epsilon of their own grow too, so a column's cost is measured.
    cost = (wider["bytes_in_all"] - least["bytes_in_all"]) // (wider["width"] - least["width"])
    cells = MAX_CELLS
    if sketch.window and sketch.window_epsilon is None and sketch.keep > 1:
        cells = MAX_CELLS // sketch.keep - least["range_bytes"] // CELL_BYTES
    most = cells // least["depth"]
    return round_epsilon(math.e / min(spare // cost + least["width"], most), up=True)


def _describe(sketch: SketchSettings, partitions: int) -> Document:
    in_all = estimate_memory(sketch).in_all(partitions)
    return describe_shape(sketch) | {"partitions": partitions, "bytes_in_all": in_all}
