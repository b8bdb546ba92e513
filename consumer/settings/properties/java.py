"""The properties of Java's Kafka clients, as librdkafka's.

A name that is in none of these tables goes to librdkafka, which refuses it if it is unknown:
a mistyped `security.protocol` must not be passed over.

Java's `sasl.jaas.config`, as librdkafka's properties. No message repeats a part of it.
"""

import re

from .entries import Property, PropertyMap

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


_TOKEN = re.compile(
    r"""
      (?P<space> [\0- ]+ | //[^\n]* | /\*.*?\*/ )
    | (?P<quoted> "(?:[^"\\\n]|\\.)*" | '(?:[^'\\\n]|\\.)*' )
    | (?P<mark> [=;] )
    | (?P<word> (?!/\*)[^\0- =;"']+ )
    """,
    re.VERBOSE | re.DOTALL,
)
# The escapes of Java's StreamTokenizer.
_ESCAPE = re.compile(r"\\([0-3][0-7]{2}|[0-7]{1,2}|.)", re.DOTALL)
_CONTROLS = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True))
_FLAGS = {"required", "requisite", "sufficient", "optional"}

_PASSWORD = {"username": "sasl.username", "password": "sasl.password"}
_KERBEROS = {
    "principal": "sasl.kerberos.principal",
    "keyTab": "sasl.kerberos.keytab",
    "serviceName": "sasl.kerberos.service.name",
}
_OAUTH = {
    "clientId": "sasl.oauthbearer.client.id",
    "clientSecret": "sasl.oauthbearer.client.secret",
    "scope": "sasl.oauthbearer.scope",
    "ssl.truststore.location": "https.ca.location",
}
_EXTENSION = "extension_"


def login_properties(entry: Property) -> PropertyMap:
    module, options = parse_jaas(entry)
    kind = module.rpartition(".")[2]
    if kind in {"PlainLoginModule", "ScramLoginModule"}:
        found = _password(options, entry)
    elif kind == "OAuthBearerLoginModule":
        found = _oauth(options, entry)
    elif kind == "Krb5LoginModule":
        found = _renamed(options, _KERBEROS)
        if "keyTab" not in options:  # the ticket cache is someone else's to renew
            found["sasl.kerberos.min.time.before.relogin"] = "0"
    else:
        raise entry.error(
            "sasl.jaas.config names a login module that only Java can run; use PlainLoginModule, "
            "ScramLoginModule, OAuthBearerLoginModule or Krb5LoginModule"
        )
    return {name: entry.with_value(value) for name, value in found.items()}


def parse_jaas(entry: Property) -> tuple[str, dict[str, str]]:
    """The login module and its options. Unlike Java, it does not insist on the semicolon."""
    shape, words = _tokens(entry)
    if not re.fullmatch(r"ww(w=w)*;?", shape) or words[1].lower() not in _FLAGS:
        raise entry.error(
            "sasl.jaas.config is malformed; write it like "
            'MODULE required username="..." password="..."; and end all lines but its last with \\'
        )
    return words[0], dict(zip(words[2::2], words[3::2], strict=True))


def _tokens(entry: Property) -> tuple[str, list[str]]:
    """Their kinds, with w for a word or a quotation, and the text of each w."""
    kinds, words, at = [], [], 0
    while at < len(entry.value):
        token = _TOKEN.match(entry.value, at)
        if token is None:
            raise entry.error("sasl.jaas.config has a quotation or a comment that is not closed")
        at = token.end()
        if token["mark"]:
            kinds.append(token["mark"])
        elif not token["space"]:
            kinds.append("w")
            words.append(token["word"] or _ESCAPE.sub(_unescaped, token["quoted"][1:-1]))
    return "".join(kinds), words


def _unescaped(match: re.Match[str]) -> str:
    code = match[1]
    return chr(int(code, 8)) if code[0] in "01234567" else _CONTROLS.get(code, code)


def _renamed(options: dict[str, str], names: dict[str, str]) -> dict[str, str]:
    return {name: options[option] for option, name in names.items() if option in options}


def _password(options: dict[str, str], entry: Property) -> dict[str, str]:
    if options.get("tokenauth", "").lower() == "true":
        raise entry.error("librdkafka cannot log in with a delegation token; use a SCRAM user")
    if not (found := _renamed(options, _PASSWORD)):
        raise entry.error('sasl.jaas.config lacks username="..." and password="..."; add them')
    return found


def _oauth(options: dict[str, str], entry: Property) -> dict[str, str]:
    if any(not (name in _OAUTH or name.startswith((_EXTENSION, "ssl."))) for name in options):
        raise entry.error(
            "sasl.jaas.config has an OAuth option that librdkafka lacks; "
            f"it takes clientId, clientSecret, scope and {_EXTENSION}NAME"
        )
    found = _renamed(options, _OAUTH)
    extensions = [
        f"{name.removeprefix(_EXTENSION)}={value}"
        for name, value in options.items()
        if name.startswith(_EXTENSION)
    ]
    if extensions:
        found["sasl.oauthbearer.extensions"] = ",".join(extensions)
    return found
