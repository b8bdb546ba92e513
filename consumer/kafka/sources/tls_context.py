"""Maps librdkafka's TLS properties to a context of Python's `ssl`, which checks the same things."""

import os
import ssl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .interface import CannotServeError
from .unmapped_properties import UnmappedProperties, refusal

# Where Linux distributions keep their CAs. Without a CA of the user's, librdkafka looks there too.
# Python's own default is not used, because it may be another bundle, such as conda's.
_SYSTEM_CA_FILES = (
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/certs/ca-bundle.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
    "/etc/ssl/certs/ca-certificates.crt",
)
# Whether librdkafka follows these depends on how it was built.
_CA_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR")


def tls_context(properties: UnmappedProperties) -> ssl.SSLContext:
    """Take the TLS properties that map exactly, and return their context."""
    # `create_default_context` would follow SSLKEYLOGFILE, and from Python 3.13 on it would differ
    # from librdkafka both ways: it rejects sloppy certificates, and trusts a partial chain.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    verifies = properties.take_flag("enable.ssl.certificate.verification", default=True)
    algorithm = properties.take_choice("ssl.endpoint.identification.algorithm", "https", "none")
    context.check_hostname = verifies and algorithm == "https"
    if verifies:
        _load_cas(context, properties)
    else:
        context.verify_mode = ssl.CERT_NONE
        properties.ignore("ssl.ca.location", "ssl.ca.pem")
    _load_client_certificate(context, properties)
    if properties.take("ssl.keystore.location"):
        raise refusal("ssl.keystore.location")
    properties.ignore("ssl.keystore.password")
    return context


def _load_cas(context: ssl.SSLContext, properties: UnmappedProperties) -> None:
    location = properties.take_text("ssl.ca.location")
    pem = properties.take_text("ssl.ca.pem")
    if pem is not None and location is not None:
        raise refusal("ssl.ca.pem")
    if pem is not None:
        with _loading("ssl.ca.pem"):
            context.load_verify_locations(cadata=pem)
        return
    with _loading("ssl.ca.location"):
        if location is None or location == "probe":
            context.load_verify_locations(cafile=_system_ca_file())
        elif Path(location).is_dir():
            context.load_verify_locations(capath=location)
        else:
            context.load_verify_locations(cafile=_regular_file(location, "ssl.ca.location"))


def _system_ca_file() -> str:
    found = [path for path in _SYSTEM_CA_FILES if Path(path).is_file()]
    if not found or any(name in os.environ for name in _CA_VARIABLES):
        problem = "it is unclear which CAs librdkafka would trust; name them in ssl.ca.location"
        raise CannotServeError("property", problem)
    return found[0]


def _load_client_certificate(context: ssl.SSLContext, properties: UnmappedProperties) -> None:
    # With no password at all, OpenSSL would ask for one on the terminal.
    password = properties.take_text("ssl.key.password") or ""
    with ExitStack() as files, _loading("ssl.certificate.* and ssl.key.*"):
        certificate = _pem_file("ssl.certificate", properties, files)
        key = _pem_file("ssl.key", properties, files)
        if certificate and key:
            context.load_cert_chain(certificate, key, password)
        elif certificate or key:
            raise refusal("ssl.key.location" if certificate else "ssl.certificate.location")


def _pem_file(prefix: str, properties: UnmappedProperties, files: ExitStack) -> str | None:
    """Return a path to what `prefix`.location or `prefix`.pem gives, valid until `files` closes."""
    location = properties.take_text(f"{prefix}.location")
    pem = properties.take_text(f"{prefix}.pem")
    if pem is None:
        return location and _regular_file(location, f"{prefix}.location")
    if location is not None or not hasattr(os, "memfd_create"):
        raise refusal(f"{prefix}.pem")
    # Python loads a key only from a path. This file is in memory, so the key reaches no disk.
    file = files.enter_context(os.fdopen(os.memfd_create("pem"), "w"))
    file.write(pem)
    file.flush()
    return f"/proc/self/fd/{file.fileno()}"


def _regular_file(path: str, name: str) -> str:
    """Return the path, unless it is a pipe or the like, which librdkafka has already drained."""
    if not Path(path).is_file():
        raise refusal(name)
    return path


@contextmanager
def _loading(name: str) -> Iterator[None]:
    """Turn a failure to load a key or certificate into an error that does not quote it."""
    try:
        yield
    except (OSError, ValueError, TypeError) as error:
        problem = f"Python's ssl module cannot load {name}: {type(error).__name__}"
        raise CannotServeError("property", problem) from None
