"""Builds or installs the peers that pip cannot install into ksketch's own environment."""

import ctypes
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from tests.release import source
from tests.support import ROOT
from tests.support.apache_kafka import fetch_jars

HERE = Path(__file__).parent


@cache
def bare_loops():
    """Compile bare_loop.c for this exact processor, and load it. ksketch's kernel is portable."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "bare.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, HERE / "bare_loop.c", "-o", library], check=True)
        return ctypes.CDLL(str(library))


@cache
def quix_command():
    """Install Quix Streams, and return the command that runs the Quix peer.

    Quix gets a virtual environment of its own, because Quix pins the Kafka client's version.
    """
    requirements = HERE / "quix-requirements.txt"
    home = ROOT / ".cache" / f"quix-{hashlib.sha256(requirements.read_bytes()).hexdigest()[:12]}"
    if not (home / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", home], check=True)
        quiet = "--quiet", "--disable-pip-version-check"
        subprocess.run([home / "bin/pip", "install", *quiet, "-r", requirements], check=True)
        (home / "installed").touch()
    return [home / "bin/python", "-I", HERE / "quix_sum.py"]


@cache
def release_environment():
    """Build the last release, and return the environment in which `-m ksketch` runs it."""
    home = ROOT / ".cache" / f"release-{source.COMMIT}-{sys.implementation.cache_tag}"
    if not (home / "installed").exists():
        shutil.rmtree(home, ignore_errors=True)
        source.environment_in(home, compiled=True)
        (home / "installed").touch()
    return os.environ | {"PYTHONPATH": str(home / "built")}


@cache
def streams_classpath():
    """Fetch Kafka Streams, compile the Java peers, and return their class path."""
    jars = fetch_jars(HERE / "pom.xml")
    subprocess.run(["javac", "-cp", f"{jars}/*", "-d", jars, *HERE.glob("*.java")], check=True)
    return f"{jars}:{jars}/*"


def streams_command(main_class="StreamsSum", heap="2g"):
    quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=error"
    options = ["-XX:+UseParallelGC", f"-Xmx{heap}", quiet, "-cp", streams_classpath()]
    return ["java", *options, main_class]
