"""Asks the registry for a schema and all that it refers to, without holding up the caller.

Checks the registry's properties and makes Confluent's client. No message repeats a value.
"""

import math
import ssl
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import SplitResult, unquote, urlsplit

from ...errors import RetriableError, SettingsError
from ...timing import future_with_timeout

if TYPE_CHECKING:
    from confluent_kafka.schema_registry import SchemaRegistryClient

MAX_WAIT_SECONDS = 2.0  # seconds
MAX_REFERENCES = 1000
_MAX_LATE = 64  # results that wait for their records to be read again
_SCHEMA_NOT_FOUND = 404, 40403
_CHECK_URL = "check that --schema-registry is the registry's base URL"


class RegisteredSchema(NamedTuple):
    kind: str
    text: str
    references: dict[str, str]  # texts by name, each after those that it refers to


class SchemaFetcher:
    """One fetch at a time, on a thread: the client's timeout bounds neither the lookup of a host
    nor a whole answer. A slow fetch goes on, and a later call finds its result.
    """

    def __init__(self, client: "SchemaRegistryClient", url: str, kinds: Collection[str]) -> None:
        self._client, self._url, self._kinds = client, url, kinds
        self._running: Future[RegisteredSchema | None] | None = None
        self._late: dict[int, Future[RegisteredSchema | None]] = {}

    def fetch(self, schema_id: int) -> RegisteredSchema | None:
        """None if the registry says that it has no such schema."""
        future = self._late.get(schema_id)
        if future is None and (self._running is None or self._running.done()):
            future = self._running = future_with_timeout(
                MAX_WAIT_SECONDS, lambda: self._ask(schema_id)
            )
            self._late[schema_id] = future
            if len(self._late) > _MAX_LATE:
                del self._late[next(iter(self._late))]
        if future is None or not future.done():
            raise self._not_yet(schema_id, "is slow to answer", "check its load, and the network")
        return self._late.pop(schema_id).result()

    def close(self) -> None:
        self._client.close()

    def _ask(self, schema_id: int) -> RegisteredSchema | None:
        try:
            self._client.clear_caches()  # they have no bound, and ignore the format asked for
            return self._source(schema_id)
        except Exception as error:  # noqa: BLE001 - whatever it is, the record is not to blame
            problem = self._not_yet(schema_id, *_explain(error))
        raise problem  # out here, so that it does not carry the client's error, or its secrets

    def _source(self, schema_id: int) -> RegisteredSchema | None:
        try:
            schema = self._client.get_schema(schema_id)
        except Exception as error:
            if _codes(error) == _SCHEMA_NOT_FOUND:
                return None
            raise
        kind, references = _text(schema.schema_type or "AVRO"), dict[str, str]()
        if kind in self._kinds and kind != "JSON":
            # Only Protobuf has this format, which spares us a compiler of .proto files.
            form = "serialized" if kind == "PROTOBUF" else None
            if form:
                self._client.clear_caches()
                schema = self._client.get_schema(schema_id, fmt=form)
            self._gather(schema, form, references, set())
        return RegisteredSchema(kind, _text(schema.schema_str), references)

    def _gather(self, schema: Any, form: str | None, texts: dict[str, str], seen: set[str]) -> None:
        for reference in schema.references or ():
            if (name := _text(reference.name)) not in seen:
                seen.add(name)
                if len(seen) > MAX_REFERENCES:
                    raise RecursionError
                # Records outlive the soft deletion of a version that their schema uses.
                found = self._client.get_version(
                    reference.subject, reference.version, deleted=True, fmt=form
                )
                self._gather(found.schema, form, texts, seen)
                texts[name] = _text(found.schema.schema_str)

    def _not_yet(self, schema_id: int, cause: str, remedy: str) -> RetriableError:
        return RetriableError(
            f"schema {schema_id} is needed, and Schema Registry at {self._url} {cause}; {remedy}"
        )


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError
    return value


def _codes(error: Exception) -> tuple[int | None, object]:
    return getattr(error, "http_status_code", None), getattr(error, "error_code", None)


def _explain(error: Exception) -> tuple[str, str]:
    """Cause and remedy. An answer's own words are left out: a proxy may quote the request."""
    status, code = _codes(error)
    if status is None:
        return _explain_silence(error)
    cause = f"answers HTTP {status}" + (f", code {code}" if type(code) is int and code > 0 else "")
    if status in (401, 403):
        return cause, "check basic.auth.user.info, and that this user may read schemas"
    if status == 429 or status >= 500:
        return cause, "check its health and its quotas"
    if code in (40401, 40402):
        return cause, "restore the subject and version that the schema refers to"
    return cause, _CHECK_URL


def _explain_silence(error: Exception) -> tuple[str, str]:
    if isinstance(error, RecursionError):
        return "sends too many references, or too deep an answer", _CHECK_URL
    if isinstance(error, ValueError | TypeError | AttributeError | KeyError):
        return "answers with something that is not its API", _CHECK_URL
    if type(error).__name__ == "OAuthTokenError":
        return "needs a token, and none was issued", "check the bearer.auth properties"
    root: BaseException | None = error
    while root is not None and not isinstance(root, OSError):
        root = root.__cause__ or root.__context__
    cause = (root and root.strerror) or type(error).__name__
    if "SSL" in cause:
        return f"cannot be reached ({cause})", "check the URL's scheme and the ssl properties"
    return f"cannot be reached ({cause})", "check that it is up, and --schema-registry"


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
