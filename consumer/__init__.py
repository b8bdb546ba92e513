"""Signed Count-Min sketches for Kafka consumers.

The names below are the public interface; the submodules are not.
"""

from .client import Client
from .errors import ClusterError, KsketchError, QueryError, SettingsError
from .version import __version__

__all__ = ["Client", "ClusterError", "KsketchError", "QueryError", "SettingsError", "__version__"]
