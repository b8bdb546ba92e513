"""`make accuracy`: answers against exact counts. docs/measurements.md#accuracy has the method."""

import argparse
import math
import sys

from tests.bench.tables import print_header, print_row
from tests.support.streams import churning

from . import groups, peers, plot, streams, trials
from .trials import LOADS, pooled

SYNTHETIC = 500_000, 50_000  # updates, and keys to draw from
missed = []


def check_target(text, is_met, target, stream):
    """Return a table cell. If the target is missed, record that and make the cell bold."""
    if not is_met:
        missed.append(f"{stream.name}: {target} ({text})")
    return text if is_met else f"**{text}**"


def coverage(share, what, stream):
    return check_target(f"{share:.1%}", share >= 0.985, f"coverage of {what}", stream)


def narrower(figures, what, stream):
    if not figures["width"]:
        return "exact"
    times = figures["textbook"] / figures["width"]
    return check_target(f"{times:,.0f}×", times >= 10, f"narrowness of {what}", stream)  # noqa: RUF001


def ratio_of(one, other):
    return one / other if other else (math.inf if one else 1.0)


def relative_to_best(figures, *others):
    return ratio_of(figures["auto"], min(figures[name] for name in others))


def amount(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def peer_error(error, auto_error):
    """Format a peer's error, with a tick if it is smaller than `auto`'s."""
    if error == math.inf:
        return "overflows"
    return f"{amount(error)} ✓" if error < auto_error else amount(error)


def report_intervals(all_streams, options):
    titles = (
        "coverage, all keys",
        "coverage, heaviest 1%",
        "narrower, keys",
        "coverage, key ranges",
        "narrower, key ranges",
        "key range error, relative to the best",
    )
    print_header("stream", "keys per column", *titles)
    figures = {}
    for stream in all_streams:
        for load in LOADS:
            result = figures[stream, load] = pooled(trials.points, options.seeds, stream, load)
            of_ranges = pooled(trials.ranges, options.seeds // 2, stream, load, 100)
            ratio = relative_to_best(of_ranges, "dual", "median")
            print_row(
                stream.name,
                load,
                coverage(result["covered"], "keys", stream),
                coverage(result["heaviest covered"], "the heaviest keys", stream),
                narrower(result, "points", stream),
                coverage(of_ranges["covered"], "ranges", stream),
                narrower(of_ranges, "ranges", stream),
                check_target(f"{ratio:.2f}", ratio <= 1.05, "auto's error on ranges", stream),
            )
    return figures


def report_errors(figures, options):
    for (stream, load), result in figures.items():
        result |= pooled(peers.errors_at_equal_shape, options.seeds, stream, load)
    others = list(peers.PEERS)
    titles = "`dual`", "`median`", "min of P − N", "`auto`", "relative to the best"  # noqa: RUF001
    print_header("stream", "keys per column", *titles, *others)
    for (stream, load), result in figures.items():
        ratio = relative_to_best(result, "dual", "median", "min")
        print_row(
            stream.name,
            load,
            *(amount(result[name]) for name in ("dual", "median", "min", "auto")),
            check_target(f"{ratio:.2f}", ratio <= 1.05, "auto's error", stream),
            *(peer_error(result[name], result["auto"]) for name in others),
        )


def report_equal_bytes(seeds_by_stream):
    """Compare the errors in the same memory. Return each case's figures."""
    figures = {
        (stream, load): pooled(trials.points_within_budget, seeds, stream, load)
        | pooled(peers.errors_at_equal_bytes, seeds, stream, load)
        for stream, seeds in seeds_by_stream.items()
        for load in LOADS
    }
    others = [f"{name}, {bits}-bit" for bits in (64, 32) for name in peers.PEERS]
    print_header("stream", "KB", "bytes a cell", "coverage", "`auto`", *others)
    for (stream, load), result in figures.items():
        is_lowest = all(result["auto"] <= result[name] for name in others if "64" in name)
        print_row(
            stream.name,
            f"{trials.budget_for(stream, load) / 1e3:,.0f}",
            f"{result['cell bytes']:.1f}",
            coverage(result["covered"], "keys at equal bytes", stream),
            check_target(amount(result["auto"]), is_lowest, "the lowest error", stream),
            *(peer_error(result[name], result["auto"]) for name in others),
        )
    return figures


def report_cell_bytes(all_streams, real_streams):
    """Print the most that a cell takes over ten seeds, at 2 keys for each column."""
    print_header("stream", "keys", "largest total", "bytes a cell")
    for stream in all_streams:
        sketches = (trials.filled(stream, seed, len(stream.raw_keys) // 2) for seed in range(10))
        size = max(map(trials.cell_bytes, sketches))
        is_met = size <= 4.5 or stream not in real_streams
        print_row(
            stream.name,
            f"{len(stream.raw_keys):,}",
            f"{abs(stream.totals).max():,}",
            check_target(f"{size:.2f}", is_met, "bytes a cell", stream),
        )


def report_audit(all_streams, figures):
    titles = (f"audit / true, at {load}" for load in LOADS)
    print_header("stream", "keys", *titles, "error of `distinct_keys`")
    for stream in all_streams:
        cells = []
        for result in (figures[stream, load] for load in LOADS):
            ratio = ratio_of(result["audit"], result["auto"])
            text = f"{ratio:.2f} ({result['audit near']:.0%})"
            cells.append(
                check_target(text, result["audit near"] >= 0.95, "the audit's error", stream)
            )
        print_row(stream.name, f"{len(stream.raw_keys):,}", *cells, f"{result['distinct off']:.1%}")


def report_top(all_streams, options):
    uniform, churn = all_streams[-2:]
    late = streams.Stream.of("99% churn, all undone at the end", *churning(0, *SYNTHETIC))
    cases = [(stream, {}) for stream in [*all_streams, late]]
    cases += [(uniform, {"epsilon": 0.00002}), *((s, {"candidates": 4096}) for s in (churn, late))]
    titles = "smallest totals", "ranking every key", "coverage"
    print_header("stream", *trials.partitionings(late), *titles)
    for stream, changes in cases:
        runs = [
            pooled(trials.top, options.seeds // 10, stream, shards, changes)
            for shards in trials.partitionings(stream).values()
        ]
        recalls = [*(run["largest"] for run in runs), min(run["smallest"] for run in runs)]
        print_row(
            stream.name + "".join(f", `{name}` {value:g}" for name, value in changes.items()),
            *(
                check_target(f"{each:.2f}", each >= 0.95, "top-20 recall", stream)
                for each in recalls
            ),
            f"{runs[0]['ranking every key']:.2f}",
            f"{runs[0]['largest covered']:.0%}",
        )


def report_quantiles(all_streams, options):
    print_header("stream", "worst error in rank", "true quantile between `low` and `high`")
    for stream in (each.unsigned() for each in all_streams):
        runs = [trials.quantiles(stream, seed) for seed in range(options.seeds // 10)]
        worst, covered = max(r["rank error"] for r in runs), min(r["covered"] for r in runs)
        error = check_target(f"{worst:.4%}", worst <= 0.01, "rank error", stream)
        print_row(stream.name, error, f"{covered:.0%}")


def report_inner_products(all_streams, options):
    print_header("stream", "coverage", "narrower than `dual`")
    for stream in all_streams:
        runs = [pooled(trials.inner_products, options.seeds, stream, load) for load in LOADS]
        times = " / ".join(f"{ratio_of(run['proved'], run['width']):,.0f}" for run in runs)
        print_row(stream.name, f"{sum(run['covered'] for run in runs) / len(runs):.1%}", times)


def report_all(real_streams, options):
    all_streams = real_streams + streams.synthetic(*SYNTHETIC)
    word_counts = streams.word_counts()

    figures = report_intervals(all_streams, options)
    report_errors(figures, options)
    seeds = dict.fromkeys(all_streams, options.seeds) | dict.fromkeys(
        word_counts, options.seeds // 10
    )
    at_equal_bytes = report_equal_bytes(seeds)
    report_cell_bytes(all_streams + word_counts, real_streams)
    report_audit(all_streams, figures)
    report_top(all_streams, options)
    report_quantiles(all_streams, options)
    report_inner_products(all_streams, options)
    if options.plot:
        panels = {
            stream.name: {trials.budget_for(stream, n): at_equal_bytes[stream, n] for n in LOADS}
            for stream in seeds
        }
        plot.draw(panels, options.plot)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE[:COLUMN]",
        help="CSV with `key` and `delta`, and a COLUMN of integers for ranges; else the flights",
    )
    parser.add_argument("--seeds", type=int, default=100, help="at least 10")
    parser.add_argument("--plot", metavar="FILE", help="where to draw the errors")
    parser.add_argument("--groups", action="store_true", help="measure `top` within groups instead")
    options = parser.parse_args()
    if options.seeds < 10:
        parser.error("--seeds must be at least 10")
    try:
        real_streams = list(map(streams.from_file, options.files)) or [streams.flights()]
    except (OSError, KeyError, ValueError) as error:
        sys.exit(f"cannot read a stream ({error!r}); see --help")
    if options.groups:
        groups.report(real_streams, min(options.seeds // 10, 3), check_target)
    else:
        report_all(real_streams, options)
    print("\nMissed, in bold:" if missed else "\nEvery target is met.", *missed, sep="\n- ")


main()
