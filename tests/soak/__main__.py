"""`make soak`: workers on Apache Kafka, under live traffic and a seeded series of faults."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from tests.support.apache_kafka import ApacheKafka, what_is_missing
from tests.support.deployment import Deployment

from .run import PARTITIONS, soak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--protocol", choices=["classic", "consumer"], default="classic")
    parser.add_argument("--brokers", type=int, choices=[1, 3], default=1)
    parser.add_argument("--windows", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--fetcher", choices=["batches", "librdkafka", "auto"], default="batches")
    options = parser.parse_args()
    if remedy := what_is_missing():
        sys.exit(remedy)

    folder = Path(tempfile.mkdtemp(prefix="ksketch-soak-"))
    print(f"The logs are in {folder}, and stay there if the run fails.", flush=True)
    with (
        ApacheKafka(folder, options.brokers, quick_start=True) as kafka,
        Deployment(kafka, folder, PARTITIONS) as deployment,
    ):
        soak(
            deployment,
            options.faults,
            options.seed,
            options.protocol,
            windows=options.windows,
            fetcher=options.fetcher,
        )
    shutil.rmtree(folder)


main()
