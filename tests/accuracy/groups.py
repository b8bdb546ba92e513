"""The recall of `top` within each group, for counts that reach the total through commits."""

import numpy as np

from ksketch.settings.model import SketchSettings
from sketch_core.worker_api import BucketSumCache, WindowSpec
from tests.bench.tables import print_header, print_row
from tests.support.groups import Workers, key_of, recall, top_in, totals_by_group

K = 10
ROUNDS = 10
BUCKETS = 30
TARGET = 0.95
UNITS = {"month": "M", "day": "D"}


def groupings(stream):
    """Return each update's group, for each way to group the stream."""
    count = len(stream.keys)
    rng = np.random.default_rng(0)
    tenants = {
        "200 tenants of Zipf sizes": (rng.zipf(1.5, count) - 1) % 200,
        "40 equal tenants": rng.integers(0, 40, count),
    }
    if stream.times is None:
        return {"twelfths of the stream": np.arange(count) * 12 // count, **tenants}
    times = stream.times.astype("datetime64[ms]")
    by_time = {name: times.astype(f"datetime64[{unit}]") for name, unit in UNITS.items()}
    return by_time | tenants


def filled(updates, workers, seed, *, as_buckets):
    """Count at a worker's default settings. With `as_buckets`, return the sum of time buckets."""
    settings = SketchSettings(topics=("any",), format="json", group="g", seed=seed)
    empty = settings.new_sketch_pair()
    window = WindowSpec(1, BUCKETS, None, empty.points.width, None) if as_buckets else None
    total = Workers(workers, empty, window).count(updates, ROUNDS).totals[0]
    if not as_buckets:
        return total.all_time
    buckets = [total.buckets[number] for number in total.time_buckets]
    return BucketSumCache().add_up(buckets, empty.empty_copy(), tracked=True)


def recalls(sketch_pair, totals):
    """Yield each group's recall, and whether its tenth total is above its interval's width."""
    for group, exact in totals.items():
        key, total = exact.most_common(K)[-1]
        tenth = sketch_pair.query([key_of(group, key)], "auto", None)
        stands_out = total > tenth.high[0] - tenth.low[0]
        yield recall(top_in(sketch_pair, group, K), exact, K), stands_out


def report(streams, seeds, check_target):
    layouts = {"1 worker": (1, False), "3 workers": (3, False), f"{BUCKETS} buckets": (1, True)}
    titles = "groups", "pairs", "leaders stand out", *layouts, "all groups", "MB"
    print_header("stream", "grouped by", *titles)
    for stream in streams:
        buckets = np.random.default_rng(1).integers(0, BUCKETS, len(stream.keys)).tolist()
        for name, groups in groupings(stream).items():
            columns = groups.astype(str).tolist(), stream.update_keys, stream.deltas.tolist()
            updates = list(zip(*columns, buckets, strict=True))
            totals = totals_by_group(updates)
            cells = []
            for workers, as_buckets in layouts.values():
                pairs = [filled(updates, workers, s, as_buckets=as_buckets) for s in range(seeds)]
                results = np.array([each for pair in pairs for each in recalls(pair, totals)])
                if not cells:
                    first_results = results
                    megabytes = max(pair.groups.used_bytes for pair in pairs) / 1e6
                clear = results[results[:, 1] > 0, 0]
                text = f"{clear.mean():.3f} ({clear.min():.1f})" if len(clear) else "none"
                is_met = not len(clear) or clear.mean() >= TARGET
                cells.append(check_target(text, is_met, f"recall by {name}", stream))
            all_recall, standing_out = first_results.mean(axis=0)
            pair_count = f"{sum(map(len, totals.values())):,}"
            sizes = len(totals), pair_count, f"{standing_out:.0%}"
            print_row(stream.name, name, *sizes, *cells, f"{all_recall:.3f}", f"{megabytes:.1f}")
