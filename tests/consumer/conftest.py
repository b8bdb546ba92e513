"""Fixtures for the tests that drive a rig."""

import pytest

from tests.support.memory_topic import MemoryTopic
from tests.support.rig import Rig, messages


@pytest.fixture
def count():
    """What a new rig counts from these (key, value) records."""
    return lambda pairs, **settings: (
        Rig(MemoryTopic(), **settings).assign(0).ingest(messages(pairs)).counted()
    )


@pytest.fixture(params=["folder", "topic"])
def place(request, tmp_path):
    """Where a rig keeps its state: the test runs on each store."""
    return tmp_path if request.param == "folder" else MemoryTopic()
