"""A real `ksketch run --http-queries` on the embedded broker."""

import json
import os
import tomllib
import urllib.error
import urllib.request
from urllib.parse import urljoin

from ksketch.cli.demo.embedded_deployment import EmbeddedBroker, WorkerProcess
from tests.support.waiting import wait_until

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class LiveWorker:
    """A broker with the topics of these sketches, and their worker. Closing `stack` stops both."""

    def __init__(self, stack, folder, sketches_toml, token=None):
        self._stack = stack
        self._folder = folder
        self._token = token
        self._broker = stack.enter_context(EmbeddedBroker())
        self.producer = self._broker.producer
        for sketch in tomllib.loads(sketches_toml)["sketch"].values():
            self._broker.create(*sketch["topics"])
        (folder / "page.toml").write_text(sketches_toml)

    def start(self):
        arguments = [
            *("-b", self._broker.address, "--name", "page", "--config", self._folder / "page.toml"),
            *("--checkpoint-dir", self._folder, "-X", "group.protocol=consumer"),
            *("--listen", "127.0.0.1:0", "--http-queries"),
        ]
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith("KSKETCH_")
        }
        if self._token:
            environment["KSKETCH_HTTP_TOKEN"] = self._token
        process = WorkerProcess(list(map(str, arguments)), self._folder / "log", environment)
        self.process = self._stack.enter_context(process)
        self.url = urljoin(process.metrics_url, "/")

    def ask(self, **request):
        """Return the reply to a request, once the worker is neither starting nor busy."""
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        post = urllib.request.Request(self.url + "query", json.dumps(request).encode(), headers)

        def reply():
            try:
                with _DIRECT.open(post, timeout=60) as response:
                    return json.load(response)
            except urllib.error.HTTPError as error:
                with error:
                    if "Retry-After" not in error.headers:
                        raise AssertionError(error.read()) from None
                return None

        return wait_until(reply, f"the worker answers {request}")

    def wait_until_counted(self, sketch):
        wait_until(
            lambda: self.ask(op="top", k=1, sketch=sketch, fresh=True)["complete"],
            f"sketch {sketch} covers every partition",
        )

    def send(self, sketch, key, delta):
        """Add to a key of a sketch that is named like its topic, and wait until that is counted."""
        self.producer.produce(sketch, str(delta), key)
        assert self.producer.flush(60) == 0
        self.wait_until_counted(sketch)
