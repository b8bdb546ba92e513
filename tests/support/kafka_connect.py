"""Real Kafka Connect in standalone mode on loopback, with Debezium's connector for PostgreSQL."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

from . import ROOT
from .apache_kafka import fetch_jars, java_command

POM = Path(__file__).with_name("connect-pom.xml")
RECIPE = ROOT / "config" / "debezium-postgres.properties"

_WORKER = """\
listeners=http://127.0.0.1:0
key.converter=org.apache.kafka.connect.json.JsonConverter
value.converter=org.apache.kafka.connect.json.JsonConverter
# The default also scans every class of every jar, which takes many seconds.
plugin.discovery=service_load
"""


def connector_for(postgres, changes):
    """Return the manual's recipe, pointed at this server. Of two equal names, the last wins."""
    login = {
        "database.hostname": "127.0.0.1",
        "database.port": postgres.port,
        "database.user": postgres.user,
        "database.dbname": postgres.database,
    }
    lines = (f"{name}={value}\n" for name, value in (login | changes).items())
    return RECIPE.read_text() + "".join(lines)


class KafkaConnect:
    """A running worker of Kafka Connect."""

    def __init__(self, process, log_path):
        self.process, self._log_path = process, log_path

    def require_healthy(self):
        """Fail if Connect has stopped, or if a connector's task has, which Connect only logs."""
        log = self._log_path.read_text()
        assert self.process.poll() is None, log[-3000:]
        assert "unrecoverable exception" not in log, log[-3000:]


@contextmanager
def running_connect(kafka, folder, *connectors):
    """Run these connectors, each given as the text of its properties. Offsets stay in `folder`."""
    worker = f"bootstrap.servers={kafka.address}\noffset.storage.file.filename={folder}/offsets\n"
    files = []
    for number, text in enumerate([worker + _WORKER, *connectors]):
        files.append(folder / f"connect-{number}.properties")
        files[-1].write_text(text)
    fetch_jars(POM)
    command = java_command(POM, "org.apache.kafka.connect.cli.ConnectStandalone", *files)
    log_path = folder / "connect.log"
    with log_path.open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        yield KafkaConnect(process, log_path)
    finally:
        process.kill()
        process.wait(60)
