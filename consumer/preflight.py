"""Builds a worker's decoders and clients, which check their own settings, and contacts nobody."""

from collections.abc import Mapping

from .kafka.clients import ClientFactory
from .logs import capture_warnings
from .records.decode import Decoder
from .settings.model import Settings

_OAUTH = "sasl.oauthbearer."


@capture_warnings()  # the clients complain that they are unplugged
def check_offline(settings: Settings) -> None:
    clients, names = ClientFactory(_unplugged(settings.properties)), settings.names
    for sketch in settings.sketches.values():
        Decoder(sketch, settings.schema_registry).close()
    # Each kind has its own tuning, which a user's property may clash with.
    clients.admin()
    clients.producer()
    clients.group_consumer(names.name, lambda *_: None, lambda _: None).close()
    clients.record_consumer(names.name).close()
    clients.message_consumer(names.control).close()
    if settings.checkpoint_dir is None:
        clients.state_producer()
        clients.manifest_consumer(names.name).close()
        clients.chunk_consumer(names.name).close()
    if settings.dead_letter_topic_in_use is not None:
        clients.dead_letter_producer()


def _unplugged(properties: Mapping[str, str]) -> dict[str, str]:
    """As soon as it is built, a client calls its brokers, and fetches a token or a ticket."""
    kept = {**properties, "bootstrap.servers": "", "sasl.kerberos.min.time.before.relogin": "0"}
    if kept.get(f"{_OAUTH}metadata.authentication.type", "none").lower() != "none":
        # A cloud's own login has an address built in, so none of it can be tried.
        return {name: value for name, value in kept.items() if not name.startswith(_OAUTH)}
    if f"{_OAUTH}token.endpoint.url" in kept:
        kept[f"{_OAUTH}token.endpoint.url"] = "nowhere://"  # no such scheme, so nothing is sent
    return kept
