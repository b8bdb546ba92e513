"""Each test has a deployment of its own, and fails if a worker logs a traceback."""

import pytest

from tests.support.deployment import Deployment


@pytest.fixture
def deployment(kafka, tmp_path):
    with Deployment(kafka, tmp_path) as deployment:
        yield deployment
    for log in tmp_path.glob("worker-*.log"):
        print(log.read_text())  # shown if the test fails
        assert "Traceback" not in log.read_text()
