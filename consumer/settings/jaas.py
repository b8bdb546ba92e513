"""Java's `sasl.jaas.config`, as librdkafka's properties. No message repeats a part of it."""

import re

from .entries import Property, PropertyMap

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
