"""Running a call with a timeout does not hide its failure."""

import threading

from tests.support.passes import BATCH
from tests.support.rig import Rig


def test_an_unexpected_failure_of_a_checkpoint_on_revoke_is_reported(tmp_path, monkeypatch):
    def save(*_):
        raise MemoryError

    rig = Rig(tmp_path).assign(0).ingest(BATCH)
    reported = []
    monkeypatch.setattr(rig.store, "append", save)
    monkeypatch.setattr(threading, "excepthook", lambda failure: reported.append(failure.exc_type))
    assert not rig.checkpointer.save_within(rig.engine.owned(), 60)
    assert reported == [MemoryError]
