"""Measures ingest while clients on loopback flood /query, beside ingest with no queries."""

import time
from functools import partial
from statistics import median

from ksketch.http.query_runner import CPU_BURST_SECONDS
from tests.support.http_client import fetch, flood

from . import streams
from .backlog import MetricsText, broker
from .long_backlog import REPEATS, LongBacklog, Sample
from .measuring import rates, ratios, run_rounds, time_call
from .tables import median_and_range, millions, print_header, print_row

CLIENTS = 16, 64, 256
QUERY = "/query?op=top&k=100"
_PROBE_PAUSE_SECONDS = 0.1


class FloodedBacklog(LongBacklog):
    """A backlog whose worker is flooded while it is timed. It keeps what the clients saw."""

    def time_flooded_worker(self, clients, seen):
        """Time a worker from its first records on, and add its clients' results to `seen`.

        That includes the time in which queries use what they have saved up, so a longer backlog
        gives a higher ratio.
        """
        with self.running_worker("--http-queries") as (worker, client):
            url = worker.metrics_url
            stopwatch, before = self.wait_until_counting(worker)
            probe_ms = []
            with flood(url, QUERY, clients) as outcomes:
                while not probe_ms or MetricsText.scrape(url).updates < self.updates:
                    milliseconds, response = time_call(fetch, url, "/livez")
                    assert response.status == 200
                    probe_ms.append(milliseconds)
                    time.sleep(_PROBE_PAUSE_SECONDS)
                measurement = stopwatch.stop(self.updates - before.updates)
                seen.append((outcomes(), measurement.seconds, max(probe_ms)))
            assert client.info(fresh=True)["results"][0]["updates"] == self.updates
        return measurement


def report(rounds, records):
    sample = Sample("text", streams.zipf(records // REPEATS))
    with broker() as (kafka, folder), FloodedBacklog(kafka, folder, sample, 3 * REPEATS) as backlog:
        backlog.time_flooded_worker(0, [])  # warms the broker up
        seen = {clients: [] for clients in (0, *CLIENTS)}
        programs = {n: partial(backlog.time_flooded_worker, n, seen[n]) for n in seen}
        results = run_rounds(rounds, programs)
    print(f"\nEach client repeats {QUERY}. The first {CPU_BURST_SECONDS:g} s of CPU time are free.")
    print_header(
        *("clients", "M/s", "ratio to none", "seconds"),
        *("answered a second", "429 a second", "other outcomes", "slowest probe, ms"),
    )
    for clients, measurements in results.items():
        runs = seen[clients]
        print_row(
            clients,
            millions(rates(measurements), 1),
            median_and_range(ratios(rates(measurements), rates(results[0]))),
            f"{median(seconds for _, seconds, _ in runs):.1f}",
            f"{median(counts[200] / seconds for counts, seconds, _ in runs):.0f}",
            f"{median(counts[429] / seconds for counts, seconds, _ in runs):.0f}",
            sum(counts.total() - counts[200] - counts[429] for counts, _, _ in runs),
            f"{max(slowest for _, _, slowest in runs):.0f}",
        )
