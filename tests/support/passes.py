"""One short partition, and rigs at various points of a pass over it."""

from sketch_core import Sketch

from .rig import Rig, messages
from .streams import fed, text_records

RECORDS = text_records(seed=1, count=300)
BATCH = messages(RECORDS)
ONE_PASS = fed(Sketch(0.001), RECORDS)


def checkpointed(place, *ends, **settings):
    rig = Rig(place, **settings).assign(0)
    for end in ends:
        rig.ingest(BATCH[:end])
        assert rig.checkpoint()
    return rig


def finish(rig):
    """Feed the rest from where the rig asked to start, as a broker would."""
    return rig.ingest(BATCH[rig.starts[0] :]).counted().sketch_pair.points
