"""The properties of Java's Kafka clients, as librdkafka's.

A name that is in none of these tables goes to librdkafka, which refuses it if it is unknown:
a mistyped `security.protocol` must not be passed over.
"""

import re

from .entries import Property, PropertyMap
from .jaas import login_properties

_JAAS = "sasl.jaas.config"
_RENAMED = {
    "ssl.truststore.location": "ssl.ca.location",
    "ssl.truststore.certificates": "ssl.ca.pem",
    "ssl.keystore.key": "ssl.key.pem",
    "ssl.keystore.certificate.chain": "ssl.certificate.pem",
    "sasl.oauthbearer.assertion.template.file": "sasl.oauthbearer.assertion.jwt.template.file",
}
# Each names code to run. The client has the same built in only for Kafka's own classes.
_CLASSES = {
    "sasl.client.callback.handler.class",
    "sasl.login.callback.handler.class",
    "sasl.login.class",
    "sasl.oauthbearer.jwt.retriever.class",
    "ssl.engine.factory.class",
}
# Tuning of Java's clients, of Confluent's serializers and of Kafka Streams.
_HARMLESS = re.compile(
    r"""
      (default\.)?(key|value)\.(serializer|deserializer|serde|converter)(\..+)?
    | (key|value|reference)\.subject\.name\.strategy
    | auto\.register\.schemas | use\.latest\.version | use\.schema\.id | normalize\.schemas
    | (id|latest)\.compatibility\.strict | specific\.(avro|protobuf)\..+ | (avro|json)\..+
    | application\.id | replication\.factor | processing\.guarantee | num\.stream\.threads
    | commit\.interval\.ms | state\.dir | zookeeper\..+ | confluent\.monitoring\..+
    | config\.providers(\..+)? | interceptor\.classes | metric\.reporters | metrics\..+
    | auto\.include\.jmx\.reporter | partitioner\..+ | compression\.(gzip|lz4|zstd)\.level
    | buffer\.memory | (send|receive)\.buffer\.bytes | max\.(block\.ms|request\.size|poll\.records)
    | default\.api\.timeout\.ms | fetch\.max\.wait\.ms | metadata\.max\.idle\.ms
    | exclude\.internal\.topics | socket\.connection\.setup\.timeout\.max\.ms
    | transaction\.two\.phase\.commit\.enable | security\.providers
    | ssl\.(protocol|enabled\.protocols|provider|secure\.random\.implementation)
    | ssl\.(key|trust)manager\.algorithm | ssl\.(key|trust)store\.type | ssl\.truststore\.password
    | sasl\.kerberos\.ticket\.renew\..+ | sasl\.login\.(refresh|retry|connect|read)\..+
    | sasl\.oauthbearer\.(expected|jwks|clock|header|scope\.claim|jwt\.validator)\..+
    """,
    re.VERBOSE,
)


def is_javas(name: str) -> bool:
    """Whether the name is of use only to a Java program."""
    return name == _JAAS or name in _RENAMED or name in _CLASSES or is_harmless(name)


def is_harmless(name: str) -> bool:
    return _HARMLESS.fullmatch(name) is not None


def translate(entries: PropertyMap) -> PropertyMap:
    """Where one source says a thing in both dialects, librdkafka's wins."""
    translated: PropertyMap = {}
    own: PropertyMap = {}
    for name, entry in entries.items():
        if not is_javas(name):
            own |= _shared(name, entry)
        elif not (isinstance(entry.value, str) and entry.value):
            continue
        elif name == _JAAS:
            translated |= login_properties(entry)
        elif name in _RENAMED:
            translated[_RENAMED[name]] = entry
        elif name in _CLASSES:
            translated |= _built_in(name, entry)
    if own.keys() & {"ssl.ca.location", "ssl.ca.pem"}:
        translated = {name: e for name, e in translated.items() if not name.startswith("ssl.ca.")}
    return translated | own


def _shared(name: str, entry: Property) -> PropertyMap:
    """Both clients have these names, but not these values."""
    value = entry.value
    if name == "ssl.endpoint.identification.algorithm" and value == "":
        return {name: entry.with_value("none")}
    javas_default = (
        (name, value) in {("client.dns.lookup", "default"), ("connections.max.idle.ms", "-1")}
        # For Java it is only the program; for librdkafka, the whole command.
        or (name == "sasl.kerberos.kinit.cmd" and re.fullmatch(r"\S*kinit", str(value)))
    )
    return {} if javas_default else {name: entry}


def _built_in(name: str, entry: Property) -> PropertyMap:
    if not entry.value.startswith("org.apache.kafka."):
        raise entry.error(
            f"{name} names a class that only Java can run; take it out, and log in with PLAIN, "
            "SCRAM, OAuth client credentials, Kerberos or a certificate"
        )
    if entry.value.endswith(".JwtBearerJwtRetriever"):
        grant = "urn:ietf:params:oauth:grant-type:jwt-bearer"
        return {"sasl.oauthbearer.grant.type": entry.with_value(grant)}
    return {}
