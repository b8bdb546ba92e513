"""Runs the manual's commands as written, with the tests' own addresses substituted."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, chdir
from pathlib import Path
from urllib.parse import urlsplit

from ksketch import Client
from ksketch.cli.demo.embedded_deployment import WorkerProcess
from ksketch.cli.options import given
from ksketch.settings.load import load_settings
from tests.support.commands import in_process, parse
from tests.support.deployment import readiness
from tests.support.waiting import wait_until

from . import example_data

_ADDRESS = r"(?<=://)[^/\s'\"]+|(?<![\w.-])(?:localhost|[\w-]+(?:\.[\w-]+)+):\d+(?![\d.:])"
_LISTEN = r"(?:localhost|127\.0\.0\.1):9753"
# Other programs could reach an address that no command line shows, such as a default one.
_PROGRAMS = {"ksketch", "kcat", "curl", "keytool", "cat", "echo", "grep", "head", "printf"}


def simple_commands(command):
    """The words of each part of a pipeline or list."""
    first = re.sub(r"(<<.*)\n(?s:.*)", r"\1", command).replace("\\\n", " ")
    lexer = shlex.shlex(first, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    parts = [[]]
    for word in lexer:
        if word in {"|", "||", "&&", ";"}:
            parts.append([])
        else:
            parts[-1].append(word)
    return parts


def settings_of(*arguments):
    flags = given(parse(["run", *arguments]).params)
    return load_settings(flags.pop("config", None), flags)


def check_addresses(text, allowed):
    """Fail if a command names a server that the tests did not start."""
    foreign = set(re.findall(_ADDRESS, text)) - allowed
    assert not foreign, f"{foreign} is not the tests' own; list the command in NOT_RUN"


def environment(listen):
    """Return the variables for a shell that finds this `ksketch`, with workers on `listen`."""
    return {
        **{name: v for name, v in os.environ.items() if not re.match("KSKETCH_(?!KERN)", name)},
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "KSKETCH_LISTEN": listen,
        "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",  # a quicker keytool
        "no_proxy": "127.0.0.1",
    }


def _matching(table, command):
    return [value for pattern, value in table.items() if re.search(pattern, command)]


class Shell(ExitStack):
    """A user's terminal, in its own folder. Each worker listens on a free port."""

    def __init__(self, kafka, registry, folder):
        super().__init__()
        self.kafka, self.folder = kafka, folder
        self._swaps = {
            "localhost:9092": kafka.address,
            "localhost:8081": urlsplit(registry.url).netloc,
        }
        self._environment = environment("127.0.0.1:0")
        self._workers, self._stopping = {}, []

    def open(self):
        example_data.write_files(self)
        workers = [self._launch(command) for command in example_data.WORKERS]
        self._swaps[_LISTEN] = urlsplit(workers[0].metrics_url).netloc
        for command in example_data.WORKERS:
            self.run(command)

    def localized(self, text):
        for documented, own in self._swaps.items():
            text = re.sub(documented, own, text)
        check_addresses(text, {*self._swaps.values(), "127.0.0.1:0"})
        return text

    def run(self, command):
        """Run a command, check that it succeeds, and return its output. Workers keep running."""
        parts = simple_commands(command)
        unknown = {words[0] for words in parts} - _PROGRAMS
        assert not unknown, f"list {unknown} in NOT_RUN, or here if it stays on this machine"
        for prepare in _matching(example_data.SETUP, command):
            prepare(self)
        if parts[0][:2] == ["ksketch", "run"]:
            return self._serve(command)
        line = self.localized(command)
        if endless := _matching(example_data.UNTIL_INTERRUPTED, command):
            return self._until(line, endless[0])
        if re.fullmatch(r"ksketch (?!demo)[^|&;<>$*]*", line):  # saves a second of imports
            with chdir(self.folder):
                return in_process(*simple_commands(line)[0][1:]).output
        typed = "".join(_matching(example_data.TYPED_INPUT, command))
        done = subprocess.run(
            **self._bash(line), input=typed, capture_output=True, timeout=120, check=False
        )
        assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
        return done.stdout

    def stop_workers(self, but=()):
        for command in self._workers.keys() - set(but):
            self._stopping.append(self._workers.pop(command))
            self._stopping[-1].process.terminate()

    def finish(self):
        """Stop all workers. They are awaited only here, so that no page delays the next."""
        self.stop_workers()
        for worker in self._stopping:
            assert worker.process.wait(60) == 0, worker.log

    def _arguments(self, command):
        (words,) = simple_commands(self.localized(re.sub(_LISTEN, "127.0.0.1:0", command)))
        return words[2:]

    def _launch(self, command):
        if command not in self._workers:
            log = self.folder / f"worker-{len(list(self.folder.glob('worker-*')))}.log"
            with chdir(self.folder):
                worker = WorkerProcess(self._arguments(command), log, self._environment)
            self._workers[command] = self.enter_context(worker)
        return self._workers[command]

    def _serve(self, command):
        """Start a worker, and wait until it is ready and has counted every record of its topics."""
        worker = self._launch(command)
        wait_until(lambda: readiness(worker)[0] == 200, f"{command} is ready")
        with chdir(self.folder):
            settings = settings_of(*self._arguments(command))
        with Client(self.kafka.address, name=settings.names.name) as client:
            reply = client.info(sketch=next(iter(settings.sketches)), fresh=True)
        assert reply["results"][0]["updates"], worker.log
        assert not reply["rejected"], worker.log
        return worker.log

    def _until(self, line, awaited):
        output = self.folder / "terminal"
        with (
            output.open("w") as file,
            subprocess.Popen(**self._bash(f"exec stdbuf -oL {line}"), stdout=file) as process,
        ):
            try:
                wait_until(
                    lambda: process.poll() is not None or re.search(awaited, output.read_text()),
                    f"{line} prints {awaited}",
                )
                process.send_signal(signal.SIGINT)
                assert process.wait(30) == 0, line
            finally:
                process.kill()
        assert re.search(awaited, output.read_text()), line
        return output.read_text()

    def _bash(self, line):
        arguments = ["bash", "-o", "pipefail", "-c", line]
        return {"args": arguments, "cwd": self.folder, "env": self._environment, "text": True}
