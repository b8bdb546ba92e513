"""A real PostgreSQL server on loopback, with logical decoding turned on."""

import csv
import io
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from .apache_kafka import free_ports
from .requirements import unavailable
from .waiting import wait_until

_SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "wal_level": "logical",
    "fsync": "off",
}


def _programs():
    """Return the folder of the server's programs, which Debian leaves out of PATH."""
    if on_path := shutil.which("initdb"):
        return Path(on_path).resolve().parent
    if installed := sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")):
        return installed[-1].parent
    return unavailable("needs a PostgreSQL server: install postgresql")


class Postgres:
    """Runs SQL through psql, as a superuser who needs no password."""

    user, database = "ksketch", "postgres"

    def __init__(self, programs, port):
        self.port = port
        self._psql = [programs / "psql", "--no-psqlrc", "--quiet", "--csv", "--tuples-only"]
        self._psql += ["--set=ON_ERROR_STOP=1", "--host=127.0.0.1", f"--port={port}"]
        self._psql += [f"--username={self.user}", f"--dbname={self.database}"]

    def run(self, sql):
        """Run each statement in its own transaction. Return the rows, as lists of text."""
        done = self._try(sql)
        assert done.returncode == 0, done.stderr
        return list(csv.reader(io.StringIO(done.stdout)))

    def answers(self):
        return self._try("SELECT 1").returncode == 0

    def _try(self, sql):
        return subprocess.run(
            self._psql, input=sql, env=_environment(), capture_output=True, text=True, check=False
        )


def _environment():
    """The user's own PG variables must not point these programs at anything real."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PG")}


@contextmanager
def running_postgres(log_path):
    """Start a server with an empty database, and delete both afterwards."""
    programs, (port,) = _programs(), free_ports(1)
    # PostgreSQL refuses to run as root, and no other user can enter pytest's folders.
    owner = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory(prefix="ksketch-postgres-") as data, log_path.open("w") as log:
        if owner:
            shutil.chown(data, owner)
        options = {"user": owner, "cwd": data, "env": _environment(), "stdout": log, "stderr": log}
        create = [programs / "initdb", "-D", data, f"--username={Postgres.user}", "--auth=trust"]
        create += ["--encoding=UTF8", "--no-locale", "--no-sync"]
        assert subprocess.run(create, check=False, **options).returncode == 0, log_path.read_text()
        settings = [f"--{name}={value}" for name, value in (_SETTINGS | {"port": port}).items()]
        server = subprocess.Popen([programs / "postgres", "-D", data, *settings], **options)
        postgres = Postgres(programs, port)

        def has_started():
            assert server.poll() is None, log_path.read_text()
            return postgres.answers()

        try:
            wait_until(has_started, "PostgreSQL answers", pause=0.1)
            yield postgres
        finally:
            server.send_signal(signal.SIGQUIT)  # stops its child processes too, without waiting
            server.wait(60)
