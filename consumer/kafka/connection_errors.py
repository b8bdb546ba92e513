"""Why no broker lets this client in, and what to change.

librdkafka says the same for an unknown authority as for a wrong host name, and no more than
"disconnected" where a port wants TLS. A bare handshake with that broker tells them apart. It
sends no login.
"""

import re
import socket
import ssl
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from confluent_kafka import KafkaError

_HANDSHAKE_SECONDS = 2
_HANG_UPS = 3  # fewer may be a broker that is stopping
_BROKER = re.compile(r"([^\s/]+):([0-9]+)/(?:bootstrap|[0-9]+): ")
_TIMING = re.compile(r" \(after [0-9]+ms in state .*")
_WRONG_NAME = {62, 64}  # OpenSSL's X509_V_ERR_HOSTNAME_MISMATCH and _IP_ADDRESS_MISMATCH
_OUT_OF_DATE = {9, 10}  # X509_V_ERR_CERT_NOT_YET_VALID and _HAS_EXPIRED
_TRUST = "set ssl.ca.location to a PEM file of the authority that signed it"

# What librdkafka says as it builds a client: the remedy.
_BUILD_REMEDIES = {
    "No provider for SASL mechanism GSSAPI": (
        "set sasl.mechanism, or for Kerberos build confluent-kafka against a librdkafka with it"
    ),
    "Unsupported SASL mechanism": "use PLAIN, SCRAM-SHA-256, SCRAM-SHA-512, OAUTHBEARER or GSSAPI",
    "mac verify failure": "check ssl.keystore.password",
    "bad decrypt": "check ssl.key.password",
    "No such configuration property": "mend its spelling, or take it out",
}


class ConnectionFailure(NamedTuple):
    code: int
    text: str


class Diagnosis(NamedTuple):
    text: str  # with its remedy
    permanent: bool  # waiting will not mend it


def build_remedy(text: str) -> str:
    """A clause to follow librdkafka's refusal of a configuration, or nothing."""
    return next((f"; {remedy}" for sign, remedy in _BUILD_REMEDIES.items() if sign in text), "")


def diagnose(failures: Sequence[ConnectionFailure], properties: Mapping[str, object]) -> Diagnosis:
    """`failures` are the latest that the clients reported, oldest first."""
    if logins := [text for code, text in failures if code == KafkaError._AUTHENTICATION]:
        return Diagnosis(describe_login_failure(logins[-1], properties), permanent=True)
    text, permanent = _transport(failures, properties)
    # One broker may be at fault alone, and the client may not have tried the others yet.
    listed = set(str(properties["bootstrap.servers"]).replace(",", " ").split())
    failed = {broker.groups() for _, said in failures if (broker := _BROKER.search(said))}
    return Diagnosis(text, permanent and len(failed) >= len(listed))


def _transport(
    failures: Sequence[ConnectionFailure], properties: Mapping[str, object]
) -> Diagnosis:
    protocol = str(properties.get("security.protocol", "plaintext")).upper()

    def matching(pattern: str) -> list[str]:
        return [text for _, text in failures if re.search(pattern, text)]

    if found := matching("certificate verify failed"):
        return Diagnosis(_distrust(found[-1], properties), permanent=True)
    if matching("alert (bad certificate|certificate (required|unknown|expired)|unknown ca)"):
        text = (
            "the broker wants a client certificate that it trusts; "
            "set ssl.keystore.location, or ssl.certificate.location and ssl.key.location"
        )
        return Diagnosis(text, permanent=True)
    early = matching("(Disconnected|Invalid response size).* in state APIVERSION_QUERY")
    if early and "SSL" not in protocol and _speaks_tls(early[-1]):
        text = (
            f"the port speaks TLS, and security.protocol is {protocol}; set it to SASL_SSL or SSL"
        )
        return Diagnosis(text, permanent=True)
    if "SASL" not in protocol and len(matching("Disconnected.* in state UP")) >= _HANG_UPS:
        text = (
            "the broker hangs up on a client that has not logged in; "
            f"set security.protocol=SASL_{protocol}, sasl.mechanism and the login"
        )
        return Diagnosis(text, permanent=True)
    if matching("SSL handshake failed.*(PLAINTEXT|wrong version number)"):
        # A proxy whose broker is still starting looks the same.
        text = "the port does not answer in TLS; check it, and security.protocol"
        return Diagnosis(text, permanent=False)
    return Diagnosis(_silence(failures, properties), permanent=False)


def describe_login_failure(text: str, properties: Mapping[str, object]) -> str:
    mechanism = properties.get("sasl.mechanism", "GSSAPI")
    said = _TIMING.sub("", text)
    if "not valid in current SASL state" in said:
        return (
            "the port takes no SASL login; check it, or set security.protocol to SSL or PLAINTEXT"
        )
    if offered := re.search("Unsupported SASL mechanism.*supported mechanisms: (.+)", said):
        return f"the broker does not offer {mechanism}; set sasl.mechanism to one of {offered[1]}"
    if "Failed to acquire" in said:
        return f"{said}; check sasl.oauthbearer.token.endpoint.url, and the client's id and secret"
    remedy = {
        "OAUTHBEARER": "check the token's scope, audience and extensions",
        "GSSAPI": "check the ticket, sasl.kerberos.principal and sasl.kerberos.service.name",
    }.get(
        str(mechanism), "check the user name and the password, and that the user has that mechanism"
    )
    said = said.rpartition("SASL authentication error: ")[2]
    return f"the {mechanism} login was refused ({said}); {remedy}"


def _silence(failures: Sequence[ConnectionFailure], properties: Mapping[str, object]) -> str:
    telling = [text for code, text in failures if code != KafkaError._ALL_BROKERS_DOWN]
    fetches_tokens = properties.keys() & {"oauth_cb", "sasl.oauthbearer.method"}
    if not telling and properties.get("sasl.mechanism") == "OAUTHBEARER" and not fetches_tokens:
        return "there is no token to log in with; set sasl.oauthbearer.token.endpoint.url"
    return (
        f"{telling[-1] if telling else 'no answer'}; "
        "check the address (-b), that the broker is up, and any security properties (-F, -X)"
    )


def _distrust(text: str, properties: Mapping[str, object]) -> str:
    checks_name = str(properties.get("ssl.endpoint.identification.algorithm", "")).lower() != "none"
    error = _handshake(text, properties, checks_name)
    if not isinstance(error, ssl.SSLCertVerificationError):
        return f"the broker's certificate is not trusted, or is for another host; {_TRUST}"
    if error.verify_code in _WRONG_NAME:
        return (
            f"the broker's certificate is for another host ({error.verify_message.rstrip('.')}); "
            "use a name that it lists, or have it issued again with this one"
        )
    expired = error.verify_code in _OUT_OF_DATE
    remedy = "renew it, or set this machine's clock" if expired else _TRUST
    return f"the broker's certificate is not trusted ({error.verify_message}); {remedy}"


def _speaks_tls(text: str) -> bool:
    error = _handshake(text, {}, checks_name=False)
    return error is None or isinstance(error, ssl.SSLCertVerificationError)


def _handshake(text: str, properties: Mapping[str, object], checks_name: bool) -> Exception | None:
    """What goes wrong in a TLS handshake with the broker that `text` is about."""
    if (broker := _BROKER.search(text)) is None:
        return LookupError()
    host, port = broker[1].strip("[]"), int(broker[2])
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = checks_name
    location = str(properties.get("ssl.ca.location", "probe"))
    try:
        if "ssl.ca.pem" in properties:
            context.load_verify_locations(cadata=str(properties["ssl.ca.pem"]))
        elif location == "probe":
            context.load_default_certs()
        elif Path(location).is_dir():
            context.load_verify_locations(capath=location)
        else:
            context.load_verify_locations(cafile=location)
        with (
            socket.create_connection((host, port), _HANDSHAKE_SECONDS) as plain,
            context.wrap_socket(plain, server_hostname=host),
        ):
            return None
    except (OSError, TypeError, ValueError) as error:
        return error
