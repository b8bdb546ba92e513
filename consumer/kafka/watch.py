"""Keeps what is known of the topics up to date: their partitions, ids and ends."""

import threading
import time

from ..errors import ClusterError, StateError
from ..instruments import Instruments
from ..logs import Throttle, log
from ..settings.model import Settings
from ..state.ages import Ages
from ..state.engine import Engine
from .cluster import Cluster

_SECONDS_BETWEEN = 2


class Watch:
    def __init__(
        self,
        settings: Settings,
        cluster: Cluster,
        engine: Engine,
        ages: Ages,
        instruments: Instruments,
    ) -> None:
        self._cluster, self._engine, self._ages = cluster, engine, ages
        self._topics, self._up = settings.topics, instruments.kafka_up
        self._state = [] if settings.checkpoint_dir else [settings.names.state]
        self._first_ids = cluster.read_ids([*self._topics, *self._state])
        self._up.set(1)

    def run(self, stopping: threading.Event) -> None:
        throttle, failing = Throttle(), False
        while not stopping.is_set():
            try:
                self._look()
            except ClusterError as error:
                throttle.warn("metadata", "%s", error)
                failing = True
            else:
                if failing:
                    log.info("the topics can be reached again")
                failing = False
            self._up.set(not failing)
            stopping.wait(_SECONDS_BETWEEN)

    def _look(self) -> None:
        asked_at = time.time()
        self._ages.note(self._cluster.end_offsets(self._topics), asked_at)
        ids = self._cluster.read_ids([*self._topics, *self._state])
        for topic in self._state:
            if ids.get(topic) != self._first_ids.get(topic):
                for tenure in self._engine.tenures():
                    tenure.saved_rank = None  # so that the last checkpoint has every shard
                raise StateError(
                    f"topic {topic} has been deleted and created again, so this worker saves its "
                    "shards into the new one and stops; start it again"
                )
