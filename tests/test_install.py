"""The distribution, installed outside the checkout as a user would. Needs a package index."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import pytest

from tests.support import ROOT, SOURCES
from tests.support.requirements import require_program

# In one process, which installs the dependencies once.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("install")]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def _certificates_read_on_demand():
    """Replace the fixture of conftest.py, because pip may need the user's SSL_CERT_FILE."""


@pytest.fixture
def quick_compiler(tmp_path, monkeypatch):
    """Compile with -Og, in a tenth of the time. All other tests run on a build with -O3."""
    require_program("cc", "gcc")
    script = tmp_path / "quick-cc"
    script.write_text('#!/bin/sh\nexec cc "$@" -Og -g0\n')
    script.chmod(0o755)
    monkeypatch.setenv("CC", str(script))


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    environment = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", environment)
    return environment / "bin"


@pytest.fixture
def source(tmp_path):
    built = shutil.ignore_patterns("*.so", "__pycache__")
    return shutil.copytree(
        ROOT,
        tmp_path / "source",
        ignore=lambda at, names: (
            set(names) - set(SOURCES) if Path(at) == ROOT else built(at, names)
        ),
    )


def demo_after_installing(programs, target, folder, **variables):
    run(programs / "pip", "uninstall", "--yes", "ksketch")
    run(programs / "pip", "install", "--no-compile", target, env=os.environ | variables)
    shutil.rmtree(folder / "source")
    (folder / "consumer.py").write_text("raise SystemExit('the user has a consumer.py')")
    printed = run(programs / "ksketch", "demo", cwd=folder)
    assert "All 328,521 flights were counted exactly once" in printed
    return printed


@pytest.mark.usefixtures("quick_compiler")
def test_a_wheel_built_from_the_source_archive_runs_the_demo(programs, source, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    page = (ROOT / "consumer/monitoring/page").iterdir()
    with ZipFile(wheel) as archive:
        assert {f"ksketch/monitoring/page/{file.name}" for file in page} <= set(archive.namelist())
    assert "on the compiled kernel" in demo_after_installing(programs, wheel, tmp_path)


@pytest.mark.usefixtures("quick_compiler")
def test_an_install_from_a_git_url_runs_the_demo(programs, source, tmp_path):
    require_program("git", "git")
    shutil.copy(ROOT / ".gitignore", source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "test"]):
        run(*git, *step)
    printed = demo_after_installing(programs, f"git+{source.as_uri()}", tmp_path)
    assert "on the compiled kernel" in printed


def test_with_no_compiler_it_installs_and_runs_the_demo_on_numpy(programs, source, tmp_path):
    printed = demo_after_installing(programs, source, tmp_path, CC=str(tmp_path / "no-compiler"))
    assert "on the numpy kernel" in printed
