"""Prepares trust stores, key stores and inline PEM for OpenSSL, or says how to convert them.

A store's format is detected from its content, and not from its name or declared type. Java opens
a PKCS12 file that is declared as JKS, and the reverse, so the name and the type are often wrong.
"""

import re
import shlex
import textwrap
from pathlib import Path
from typing import Literal

from .property import Property, PropertyMap

_FileFormat = Literal["JKS", "JCEKS", "PKCS12", "DER", "PEM"]

_JAVA_STORE_MAGIC: dict[bytes, _FileFormat] = {
    b"\xfe\xed\xfe\xed": "JKS",
    b"\xce\xce\xce\xce": "JCEKS",
}
# DER and PKCS12 both start with an ASN.1 SEQUENCE and its length. In PKCS12, version 3 follows.
_ASN1_SEQUENCE = re.compile(
    rb"\x30(?:\x80|\x81.|\x82..|\x83...)(?P<pkcs12_version>\x02\x01\x03)?", re.DOTALL
)
_PEM_BLOCK = re.compile(
    r"(-----BEGIN [A-Z0-9 ]+-----)([A-Za-z0-9+/=\s]+)(-----END [A-Z0-9 ]+-----)"
)
_KEYSTORE = "ssl.keystore.location"
_CA_FILES = ("ssl.ca.location", "https.ca.location")
_FILES = (*_CA_FILES, _KEYSTORE, "ssl.key.location", "ssl.certificate.location", "ssl.crl.location")


def prepare_for_openssl(entries: PropertyMap, prefix: str = "") -> PropertyMap:
    """Return the properties with paths resolved and PEM rewrapped. Reject an unusable file.

    A PEM key store is replaced by the two properties for a key and a certificate.

    `prefix` is what the user writes before these names: nothing for Kafka, and `schema.registry.`
    for Schema Registry. That client needs PEM, so with a prefix a PKCS12 key store is rejected too.
    """
    entries = dict(entries)
    for name, entry in list(entries.items()):
        if name.endswith(".pem"):
            entries[name] = entry.with_value(_rewrap_pem(entry.value))
        elif name in _FILES and entry.value not in {"", "probe"}:
            entries[name] = entry.with_value(str(entry.path()))
            file_format = _detect_format(entry, prefix + name)
            if name in _CA_FILES and file_format != "PEM":
                raise entry.error(_trust_store_advice(entry.path(), file_format, prefix + name))
            if name == _KEYSTORE and file_format == "PEM":
                store = entries.pop(name)
                entries = {"ssl.key.location": store, "ssl.certificate.location": store} | entries
            elif name == _KEYSTORE and (file_format != "PKCS12" or prefix):
                raise entry.error(_key_store_advice(entry.path(), file_format, prefix))
    return entries


def _detect_format(entry: Property, name: str) -> _FileFormat:
    """Detect the format of a property's file from its first bytes. The default is PEM."""
    path = entry.path()
    try:
        # Assume the right format for a folder, and for a pipe, which can be read only once.
        if path.is_dir() or path.is_fifo():
            return "PKCS12" if name == _KEYSTORE else "PEM"
        with path.open("rb") as stream:
            head = stream.read(8)
    except OSError as error:
        # The user may have given the key itself instead of its path. If so, do not show it.
        shown = "the file" if "PRIVATE" in entry.value or "\n" in entry.value else path
        raise entry.error(f"cannot read {shown} for {name}: {error.strerror}") from None
    if sequence := _ASN1_SEQUENCE.match(head):
        return "PKCS12" if sequence["pkcs12_version"] else "DER"
    return _JAVA_STORE_MAGIC.get(head[:4], "PEM")


def _trust_store_advice(path: Path, file_format: _FileFormat, name: str) -> str:
    """Build the error message that gives the command to convert a trust store to PEM."""
    quoted = shlex.quote(str(path))
    if file_format == "DER":
        what = "DER certificate"
        command = f"openssl x509 -inform DER -in {quoted} -out ca.pem"
    else:
        what = f"{file_format} trust store"
        command = f"keytool -list -rfc -keystore {quoted} > ca.pem"
    return f"{path} is a {what}, and PEM is needed; run `{command}` and add -X {name}=ca.pem"


def _key_store_advice(path: Path, file_format: _FileFormat, prefix: str) -> str:
    """Build the error message that gives the commands to convert a key store."""
    if file_format == "DER":
        return (
            f"{path} is not a key store; name a PKCS12 or PEM file with the key and its certificate"
        )
    commands = []
    store = shlex.quote(str(path))  # the file that the commands so far end with
    if file_format != "PKCS12":
        destination = "-destkeystore client.p12 -deststoretype PKCS12"
        commands.append(f"keytool -importkeystore -srckeystore {store} {destination}")
        store = "client.p12"
    if prefix:
        commands.append(f"openssl pkcs12 -in {store} -nodes -out client.pem")
        store = "client.pem"
    needed = "PEM" if prefix else "PKCS12 or PEM"
    return (
        f"{path} is a {file_format} key store, and {needed} is needed; "
        f"run `{' && '.join(commands)}` and add -X {prefix}{_KEYSTORE}={store}"
    )


def _rewrap_pem(pem: str) -> str:
    """Restore the line breaks of each PEM block.

    Java's continuation lines join a block into one line, which OpenSSL does not read.
    """

    def rewrap_block(block: re.Match[str]) -> str:
        header, body, footer = block.groups()
        body_lines = textwrap.wrap("".join(body.split()), 64)
        return "\n".join(["", header, *body_lines, footer, ""])

    return _PEM_BLOCK.sub(rewrap_block, pem.replace("\\n", "\n")).lstrip()
