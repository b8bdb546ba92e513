"""The source of the last release, from git, to run beside today's."""

import io
import os
import subprocess
import sys
import tarfile

from tests.support import ROOT

COMMIT = "b752733"


def is_available():
    command = ["git", "-C", ROOT, "cat-file", "-e", f"{COMMIT}^{{commit}}"]
    try:
        return subprocess.run(command, capture_output=True, check=False).returncode == 0
    except FileNotFoundError:
        return False


def unpack(folder):
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", COMMIT])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)


def environment_in(folder, *, compiled=False):
    """Unpack the release, and return the environment in which `-m ksketch` runs it."""
    unpack(folder)
    if compiled:
        command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*command, folder / "built", folder], check=True)
        return os.environ | {"PYTHONPATH": str(folder / "built")}
    (folder / "consumer").rename(folder / "ksketch")
    return os.environ | {"PYTHONPATH": str(folder), "KSKETCH_KERNEL": "numpy"}
