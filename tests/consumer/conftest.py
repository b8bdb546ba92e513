"""Fixtures for the tests that drive a rig."""

import pytest

from tests.support.memory_topic import MemoryTopic
from tests.support.rig import Rig, messages


@pytest.fixture
def count(tmp_path):
    """The shard that these (key, value) records make."""
    return lambda pairs, **settings: (
        Rig(tmp_path, **settings).assign(0).ingest(messages(pairs)).counted()
    )


@pytest.fixture(params=["folder", "topic"])
def place(request, tmp_path):
    """Where a rig keeps its snapshots: the test runs on each store."""
    return tmp_path if request.param == "folder" else MemoryTopic()
