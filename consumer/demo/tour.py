"""The demo, step by step."""

import os
import re
import shlex
import sys
import tempfile
import time
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from ..client import Client
from ..errors import KsketchError
from ..records.runs import KERNEL
from .broker import EmbeddedBroker
from .flights import Flight, load_flights, minute_of
from .process import WorkerProcess
from .questions import ask, choose_aircraft, show_accuracy, show_top

NAME = "flights"
BY_AIRCRAFT = "delay-by-aircraft"
BY_MINUTE = "delay-by-minute"

_CONFIG = f"""\
name = "{NAME}"
listen = "127.0.0.1:0"
kafka."group.protocol" = "consumer"  # on this broker the classic protocol takes seconds to join

[sketch.aircraft]
topics = ["{BY_AIRCRAFT}"]

[sketch.minutes]
topics = ["{BY_MINUTE}"]
format = "json"
key_field = "minute"
delta_field = "delay"
key_type = "int"
range = "0:{366 * 24 * 60 - 1}"
"""
_CHUNK = 5000


def tour(*, stay: bool) -> None:
    started = time.monotonic()
    flights = load_flights()
    aircraft = choose_aircraft(flights)
    december = bisect_left(flights, (minute_of(datetime(2013, 12, 1, tzinfo=UTC)),))
    click.echo(f"Departure delays in minutes of {len(flights):,} flights from New York in 2013")
    click.echo("(data: nycflights13, CC0). A flight that left early is a negative delta.\n")

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ksketch-demo-")))
        broker = stack.enter_context(EmbeddedBroker())
        broker.create(BY_AIRCRAFT)
        broker.create(BY_MINUTE)
        _step(1, f"Start a broker at {broker.address}, and `ksketch run` on the {KERNEL} kernel")
        worker = stack.enter_context(_start_worker(broker, folder))

        _step(2, "Send January to November")
        _send(broker, flights[:december])
        worker.wait_for("joining group")
        client = stack.enter_context(Client(broker.address, name=NAME))
        _step(3, "Ask over the control topic; each interval holds with 99% confidence\n")
        ask(client, flights[:december], aircraft)

        _step(4, "Stop the worker, and send December while it is down")
        if worker.stop() != 0:
            raise KsketchError(f"the worker did not stop cleanly: {worker.log[-600:]}")
        _send(broker, flights[december:])

        _step(5, "Start it again")
        worker = stack.enter_context(_start_worker(broker, folder))
        _report_restore(client, worker, 2 * december)
        _step(6, "Ask again\n")
        ask(client, flights, aircraft)
        _step(7, "Ask for the top keys, without naming any\n")
        show_top(client, flights)
        _step(8, "Ask how accurate the answers are; a sample of the keys is counted exactly\n")
        show_accuracy(client, flights)
        click.echo(
            f"All {len(flights):,} flights were counted exactly once, and every interval holds "
            f"the exact value ({time.monotonic() - started:.0f} s)."
        )
        if stay:
            _suggest(broker.address, worker.metrics_url, aircraft[0])
            worker.process.wait()
            raise KsketchError(f"the worker has stopped: {worker.log[-600:]}")


def _step(number: int, title: str) -> None:
    click.secho(f"{number}. {title}", bold=True)


def _start_worker(broker: EmbeddedBroker, folder: Path) -> WorkerProcess:
    config = folder / "demo.toml"
    config.write_text(_CONFIG)
    # The user's own settings must not point this worker at anything real.
    environment = {
        name: value
        for name, value in os.environ.items()
        if name == "KSKETCH_KERNEL" or not name.startswith("KSKETCH_")
    }
    arguments = ["-b", broker.address, "--config", str(config), "--checkpoint-dir", str(folder)]
    return WorkerProcess(arguments, folder / "worker.log", environment)


def _send(broker: EmbeddedBroker, flights: Sequence[Flight]) -> None:
    """Each flight goes to both topics: once as `text`, and once as `json`."""
    produce = broker.producer.produce
    columns = TextColumn("  "), BarColumn(), MofNCompleteColumn(), TextColumn("flights")
    with Progress(*columns, console=Console(stderr=True)) as progress:
        task = progress.add_task("", total=len(flights))
        for start in range(0, len(flights), _CHUNK):
            chunk = flights[start : start + _CHUNK]
            for minute, tail, delay in chunk:
                produce(BY_AIRCRAFT, b"%d" % delay, tail)
                produce(BY_MINUTE, b'{"minute":%d,"delay":%d}' % (minute, delay), None, minute % 4)
            broker.producer.poll(0)
            progress.advance(task, len(chunk))
        if broker.producer.flush(60):
            raise KsketchError("the embedded broker did not take all the flights; try again")


def _report_restore(client: Client, worker: WorkerProcess, expected: int) -> None:
    worker.wait_for("joining group")
    client.checkpoint(fresh=True)
    offsets = [int(offset) for offset in re.findall(r"restored at offset (\d+)", worker.log)]
    if sum(offsets) != expected:
        raise KsketchError(f"the checkpoint held {sum(offsets)} records, not {expected}")
    click.echo(
        f"   {len(offsets)} shards came back from the checkpoint with {sum(offsets):,} records; "
        "only December was read."
    )


def _suggest(address: str, metrics_url: str, tail: str) -> None:
    program = shlex.quote(sys.argv[0]) if Path(sys.argv[0]).name == "ksketch" else "ksketch"
    query = f"{program} query -b {address} --name {NAME}"
    request = (
        f'{{"id": "q1", "op": "point", "sketch": "aircraft", "keys": ["{tail}"], "fresh": true}}'
    )
    click.echo(f"""
The broker and the worker stay up until Ctrl-C. In another terminal, try:

  echo '{tail}:-1000' | kcat -b {address} -P -K: -t {BY_AIRCRAFT}
  echo '{request}' | kcat -b {address} -P -t {NAME}.control
  until kcat -b {address} -C -e -q -t {NAME}.replies | grep '"q1"'; do sleep 1; done
  curl -s {metrics_url} | grep ^ksketch_error_bound
  {query} --sketch aircraft point {tail} --fresh
  {query} --sketch minutes range 0 1439
""")
