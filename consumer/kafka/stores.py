"""Opens the store that the settings name."""

from contextlib import ExitStack, closing
from pathlib import Path

from ..settings.model import DeploymentNames
from ..state.directory import DirectoryStore
from ..state.topic import TopicStore
from .clients import ClientFactory
from .cluster import ClusterAdmin
from .state_log import StateTopicClient


def open_store(
    names: DeploymentNames,
    folder: Path | None,
    clients: ClientFactory,
    cluster: ClusterAdmin,
    stack: ExitStack,
) -> DirectoryStore | TopicStore:
    """With no folder, the state topic, which the cluster must have seen. `stack` closes it."""
    if folder is not None:
        return DirectoryStore(folder / names.name)
    return TopicStore(stack.enter_context(closing(StateTopicClient(names, clients, cluster))))
