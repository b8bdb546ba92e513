"""Trust stores, key stores and inline PEM, in the forms that OpenSSL reads.

A store is told by its content: Java opens a PKCS12 file that is called JKS, and the reverse.
"""

import re
import shlex
import textwrap
from pathlib import Path
from typing import Literal

from .entries import Property, PropertyMap

_Kind = Literal["JKS", "JCEKS", "PKCS12", "DER", "PEM"]
_MAGIC: dict[bytes, _Kind] = {b"\xfe\xed\xfe\xed": "JKS", b"\xce\xce\xce\xce": "JCEKS"}
_SEQUENCE = re.compile(rb"\x30(?:\x80|\x81.|\x82..|\x83...)(\x02\x01\x03)?", re.DOTALL)
_PEM_BLOCK = re.compile(
    r"(-----BEGIN [A-Z0-9 ]+-----)([A-Za-z0-9+/=\s]+)(-----END [A-Z0-9 ]+-----)"
)
_KEYSTORE = "ssl.keystore.location"
_CA_FILES = ("ssl.ca.location", "https.ca.location")
_FILES = (*_CA_FILES, _KEYSTORE, "ssl.key.location", "ssl.certificate.location", "ssl.crl.location")


def for_openssl(entries: PropertyMap, prefix: str = "") -> PropertyMap:
    """`prefix` is that of the names as the user writes them. With one, PKCS12 is refused too."""
    entries = dict(entries)
    for name, entry in list(entries.items()):
        if name.endswith(".pem"):
            entries[name] = entry.with_value(_with_line_breaks(entry.value))
        elif name in _FILES and entry.value not in {"", "probe"}:
            entries[name] = entry.with_value(str(entry.path()))
            kind = _kind_of(entry, prefix + name)
            if name in _CA_FILES and kind != "PEM":
                raise entry.error(_convert_trust(entry.path(), kind, prefix + name))
            if name == _KEYSTORE and kind == "PEM":
                both = entries.pop(name)
                entries = {"ssl.key.location": both, "ssl.certificate.location": both} | entries
            elif name == _KEYSTORE and (kind != "PKCS12" or prefix):
                raise entry.error(_convert_key(entry.path(), kind, prefix))
    return entries


def _kind_of(entry: Property, name: str) -> _Kind:
    path = entry.path()
    try:
        if path.is_dir() or path.is_fifo():  # a pipe can be read only once
            return "PKCS12" if name == _KEYSTORE else "PEM"
        with path.open("rb") as stream:
            head = stream.read(8)
    except OSError as error:
        # What was given for a key's file may be the key.
        shown = "the file" if "PRIVATE" in entry.value or "\n" in entry.value else path
        raise entry.error(f"cannot read {shown} for {name}: {error.strerror}") from None
    if sequence := _SEQUENCE.match(head):
        return "PKCS12" if sequence[1] else "DER"
    return _MAGIC.get(head[:4], "PEM")


def _convert_trust(path: Path, kind: _Kind, name: str) -> str:
    quoted = shlex.quote(str(path))
    if kind == "DER":
        what, command = "DER certificate", f"openssl x509 -inform DER -in {quoted} -out ca.pem"
    else:
        what, command = f"{kind} trust store", f"keytool -list -rfc -keystore {quoted} > ca.pem"
    return f"{path} is a {what}, and PEM is needed; run `{command}` and add -X {name}=ca.pem"


def _convert_key(path: Path, kind: _Kind, prefix: str) -> str:
    if kind == "DER":
        return f"{path} is no key store; name a PKCS12 or PEM file with the key and its certificate"
    steps, made = [], shlex.quote(str(path))
    if kind != "PKCS12":
        destination = "-destkeystore client.p12 -deststoretype PKCS12"
        steps.append(f"keytool -importkeystore -srckeystore {made} {destination}")
        made = "client.p12"
    if prefix:
        steps.append(f"openssl pkcs12 -in {made} -nodes -out client.pem")
        made = "client.pem"
    return (
        f"{path} is a {kind} key store, and {'PEM' if prefix else 'PKCS12 or PEM'} is needed; "
        f"run `{' && '.join(steps)}` and add -X {prefix}{_KEYSTORE}={made}"
    )


def _with_line_breaks(pem: str) -> str:
    """Java's continuation lines join a PEM block into one line, which OpenSSL does not read."""

    def broken(block: re.Match[str]) -> str:
        return "\n".join(
            ["", block[1], *textwrap.wrap("".join(block[2].split()), 64), block[3], ""]
        )

    return _PEM_BLOCK.sub(broken, pem.replace("\\n", "\n")).lstrip()
