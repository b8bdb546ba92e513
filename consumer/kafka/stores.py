"""Opens the store that the settings name."""

from contextlib import ExitStack, closing
from pathlib import Path

from ..settings.model import Names
from ..state.directory import DirectoryStore
from ..state.topic import TopicStore
from .clients import Clients
from .cluster import Cluster
from .state_log import StateLog


def open_store(
    names: Names, folder: Path | None, clients: Clients, cluster: Cluster, stack: ExitStack
) -> DirectoryStore | TopicStore:
    """With no folder, the state topic, which the cluster must have seen. `stack` closes it."""
    if folder is not None:
        return DirectoryStore(folder / names.name)
    return TopicStore(stack.enter_context(closing(StateLog(names, clients, cluster))))
