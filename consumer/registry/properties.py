"""Checks the registry's properties and makes Confluent's client. No message repeats a value."""

import math
import ssl
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from urllib.parse import SplitResult, unquote, urlsplit

from ..errors import SettingsError

if TYPE_CHECKING:
    from confluent_kafka.schema_registry import SchemaRegistryClient

_USER_INFO = "basic.auth.user.info"
_NUMBERS = {
    "timeout",
    "max.retries",
    "retries.wait.ms",
    "retries.max.wait.ms",
    "cache.capacity",
    "cache.latest.ttl.sec",
}
_FILES = ["ssl.ca.location", "ssl.certificate.location", "ssl.key.location"]


def configuration(properties: Mapping[str, str]) -> dict[str, Any]:
    """What the client is given. Its "url" holds no credentials: the HTTP library logs it."""
    # Records are read again after a failure, so the client need not retry.
    settings: dict[str, Any] = {"timeout": 10, "max.retries": 0, **properties}
    for name in _NUMBERS & properties.keys():
        settings[name] = _number(name, properties[name])
    if not properties.get("url", "").strip():
        raise SettingsError("no Schema Registry given; give --schema-registry URL")
    urls = [_split(url.strip()) for url in properties["url"].split(",")]
    settings["url"] = ",".join(
        url._replace(netloc=url.netloc.rpartition("@")[2]).geturl() for url in urls
    )
    if urls[0].username is not None:
        if _USER_INFO in properties:
            raise SettingsError(
                f"Schema Registry's URL and {_USER_INFO} both name a user; keep one"
            )
        settings[_USER_INFO] = f"{unquote(urls[0].username)}:{unquote(urls[0].password or '')}"
    # Java's clients need this one, so it is in most files of properties.
    if settings.pop("basic.auth.credentials.source", "URL") not in ("URL", "USER_INFO"):
        raise SettingsError(f"basic.auth.credentials.source must be USER_INFO; give {_USER_INFO}")
    if "ssl.certificate.location" in settings:
        settings.setdefault("ssl.key.password", "")  # or OpenSSL would ask at the terminal
    return settings


def make_client(settings: dict[str, Any]) -> "SchemaRegistryClient":
    """Raises ImportError if no extra is installed."""
    from confluent_kafka.schema_registry import SchemaRegistryClient

    try:
        return SchemaRegistryClient(settings)
    except ImportError:
        problem = "its proxy needs a package that is not installed; use an HTTP proxy"
    except OSError as error:
        given = ", ".join(name for name in _FILES if name in settings) or "SSL_CERT_FILE"
        cause = (
            "not PEM, or a wrong password" if isinstance(error, ssl.SSLError) else error.strerror
        )
        problem = f"a file cannot be loaded ({cause}); check {given}"
    except Exception as error:  # noqa: BLE001 - the client and its libraries raise many kinds
        problem = _without_values(error, settings)
    raise SettingsError(f"Schema Registry's properties are wrong: {problem}")


def _without_values(error: Exception, settings: Mapping[str, Any]) -> str:
    """The client's own complaints name properties. Those of its libraries may quote them."""
    text = str(error)
    if text.startswith(("Unrecognized ", "Missing required ", "basic.auth", "bearer.auth", "ssl.")):
        return f"{text[:300]!r}; see docs/schema-registry.md"
    return f"the client raised {type(error).__name__}; check {', '.join(sorted(settings))}"


def _number(name: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number <= 10**9 or (name == "timeout" and number == 0):
        raise SettingsError(f"Schema Registry's property {name} must be a positive number")
    return number


def _split(text: str) -> SplitResult:
    try:
        url = urlsplit(text)
        # An @ after the host shows that a password's / has been taken for the start of the path.
        plain = "@" not in url.path and not (url.query or url.fragment) and " " not in text
        if url.scheme in ("http", "https") and url.hostname and url.port != 0 and plain:
            return url
    except ValueError:
        pass
    raise SettingsError(
        "Schema Registry's URL must be like http://HOST:8081 or https://HOST, with commas between "
        f"several; check --schema-registry, and give a password with punctuation in {_USER_INFO}"
    )
