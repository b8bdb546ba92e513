"""`make simulate`: many seeded runs of the commit log under faults, with no broker."""

import argparse
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from .world import simulate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    started, events = time.monotonic(), Counter()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    with ProcessPoolExecutor(options.processes) as pool:
        try:
            for counts in pool.map(simulate, seeds, chunksize=20):
                events += counts
        finally:
            pool.shutdown(cancel_futures=True)
    print(f"{options.runs:,} runs passed in {time.monotonic() - started:.0f} s.")
    for event, count in events.most_common():
        print(f"{count:12,}  {event}")


if __name__ == "__main__":
    main()
