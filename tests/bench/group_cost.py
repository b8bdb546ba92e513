"""Compares a worker that has `--group` with one that counts the same pairs as a composite key."""

import shlex
from functools import partial

from sketch_core import Sketch
from sketch_core.worker_api import join_key_parts

from . import streams
from .backlog import broker
from .long_backlog import REPEATS, LongBacklog, Sample
from .measuring import rates, ratios, run_rounds
from .tables import COST_HEADINGS, cost_cells, median_and_range, print_header, print_row

WORKER_REPEATS = 3
# Each field has so many values. The last has more than are tracked.
GROUP_FIELDS = {"month": 12, "tenant": 1000, "user": 100_000}


def group_of(key, group_count):
    return b"%d" % (int(key.removeprefix(b"user-")) % group_count)


def value_of(key, delta):
    groups = (b'"%s":"%s"' % (name.encode(), group_of(key, n)) for name, n in GROUP_FIELDS.items())
    return b'{"key":"%s","delta":%d,%s}' % (key, delta, b",".join(groups))


def time_worker(backlog, flags, expected):
    """Return the measurement, and the memory of the stored groups."""
    backlog.expected = expected
    measurement = backlog.time_worker(*shlex.split(flags), checkpoint_seconds=10)
    (total,) = backlog.last_export.totals["default"]
    return measurement, total.all_time.groups.used_bytes if total.all_time.groups else 0


def report(rounds, records):
    stream = streams.zipf(records // REPEATS)
    keys = list(map(str.encode, stream.texts()))
    sample = Sample("grouped", stream, "json", value_of)
    with broker() as (kafka, folder), LongBacklog(kafka, folder, sample, WORKER_REPEATS) as backlog:
        programs = {}
        for field, count in GROUP_FIELDS.items():
            expected = Sketch()
            pairs = [join_key_parts([group_of(key, count), key]) for key in keys]
            for _ in range(WORKER_REPEATS):
                expected.update(pairs, stream.deltas)
            for name, flags in ("pair", f"--key ({field},key)"), ("group", f"--group {field}"):
                programs[field, name] = partial(time_worker, backlog, flags, expected)
        results = run_rounds(rounds, programs)

    print_header("groups", *COST_HEADINGS, "the groups take, MB", "ratio to a composite key")
    for field, count in GROUP_FIELDS.items():
        grouped, sizes = zip(*results[field, "group"], strict=True)
        composite, _ = zip(*results[field, "pair"], strict=True)
        ratio = median_and_range(ratios(rates(grouped), rates(composite)))
        print_row(f"{count:,}", *cost_cells(grouped), f"{max(sizes) / 1e6:.1f}", ratio)
        print_row(f"{count:,}, as a composite key", *cost_cells(composite), "", "")
