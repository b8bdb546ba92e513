import pytest

from tests.support.rig import Rig, messages


@pytest.fixture
def count(tmp_path):
    """The shard that these (key, value) records make."""
    return lambda pairs, **settings: (
        Rig(tmp_path, **settings).assign(0).ingest(messages(pairs)).shard()
    )
