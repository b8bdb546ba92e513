"""What both tours stand on: a broker, a scratch folder, a worker and numbered steps.

librdkafka's embedded broker. It speaks Kafka's protocol on loopback, to any process.

It keeps only the newest 5 MiB of each partition, and gives each topic four partitions.

`ksketch run` as a child process, watched through its log.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NoReturn, Self

import click
from confluent_kafka import Producer

from ...decoding.record_batch import KERNEL
from ...errors import KsketchError
from ...text import printable

_TIMEOUT_SECONDS = 10


class EmbeddedBroker:
    """Lives as long as its `producer`, which hosts it."""

    def __init__(self) -> None:
        self.producer = Producer(
            {
                "test.mock.num.brokers": 1,
                "compression.type": "zstd",
                "linger.ms": 20,
                "queue.buffering.max.messages": 1_000_000,
                "log_level": 0,
            }
        )
        (broker,) = self.producer.list_topics(timeout=_TIMEOUT_SECONDS).brokers.values()
        self.address = f"{broker.host}:{broker.port}"

    def create(self, topic: str) -> None:
        self.producer.list_topics(topic, timeout=_TIMEOUT_SECONDS)  # to ask is to create

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.producer.purge()
        self.producer.close()


_PATIENCE_SECONDS = 60


class WorkerProcess:
    def __init__(
        self, arguments: Sequence[str], log: Path, environment: Mapping[str, str] | None = None
    ) -> None:
        self._log = log
        with log.open("wb") as file:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "ksketch", "run", *arguments],
                stdin=subprocess.DEVNULL,
                stderr=file,
                env=environment,
            )

    @property
    def log(self) -> str:
        return self._log.read_text(errors="replace")

    @property
    def last_words(self) -> str:
        """The end of its log, for a message."""
        return self.log[-600:]

    def wait_for(self, pattern: str) -> re.Match[str]:
        """The first match in the log, once there is one."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            ended = self.process.poll() is not None
            if match := re.search(pattern, self.log):
                return match
            if ended or time.monotonic() > deadline:
                state = "has stopped" if ended else f"has not logged {pattern!r}"
                raise KsketchError(f"the worker {state}; its log ends: {self.last_words}")
            time.sleep(0.02)

    @property
    def metrics_url(self) -> str:
        """Known once the worker has made its topics and is about to join its group."""
        return self.wait_for(r"metrics at (\S+)\n")[1]

    def stop(self) -> int:
        """Send SIGTERM, and return the exit code."""
        self.process.terminate()
        try:
            return self.process.wait(_PATIENCE_SECONDS)
        finally:
            self.process.kill()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()


_COMMON = """\
listen = "127.0.0.1:0"
kafka."group.protocol" = "consumer"  # on this broker the classic protocol takes seconds to join
"""


class Stage:
    """All that it starts ends with `stack`."""

    def __init__(self, stack: ExitStack, config: str, topics: list[str]) -> None:
        self._stack = stack
        self._folder = Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="ksketch-demo-"))
        )
        self._config = self._folder / "demo.toml"
        self._config.write_text(_COMMON + config)
        self.broker = stack.enter_context(EmbeddedBroker())
        for topic in topics:
            self.broker.create(topic)
        self.title = (
            f"Start a broker at {self.broker.address}, and `ksketch run` on the {KERNEL} kernel"
        )

    def start_worker(self) -> WorkerProcess:
        # The user's own settings must not point this worker at anything real.
        environment = {
            name: value
            for name, value in os.environ.items()
            if name == "KSKETCH_KERNEL" or not name.startswith("KSKETCH_")
        }
        arguments = ["-b", self.broker.address, "--config", str(self._config)]
        arguments += ["--checkpoint-dir", str(self._folder)]
        log = self._folder / "worker.log"
        return self._stack.enter_context(WorkerProcess(arguments, log, environment))


def step(number: int, title: str) -> None:
    click.secho(f"{number}. {title}", bold=True)


def program() -> str:
    return shlex.quote(sys.argv[0]) if Path(sys.argv[0]).name == "ksketch" else "ksketch"


def stay_up(worker: WorkerProcess, suggestions: list[str]) -> NoReturn:
    lines = "".join(f"  {printable(line)}\n" for line in suggestions)
    click.echo(
        f"\nThe broker and the worker stay up until Ctrl-C. In another terminal, try:\n\n{lines}"
    )
    worker.process.wait()
    raise KsketchError(f"the worker has stopped: {worker.last_words}")
