"""Wrong properties, TLS, and missing extras."""

import ssl
import subprocess
import sys
import traceback
from datetime import datetime
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from ksketch.errors import RetriableError, SettingsError
from tests.support.schema_registry import SchemaRegistry

from .helpers import ALL, MOVE, ProtoMove


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"url": " "}, "--schema-registry URL"),
        ({"url": "ann:s3cret@127.0.0.1:8081"}, "must be like"),
        ({"url": "http://ann:s3cret/1@127.0.0.1"}, "must be like"),
        ({"url": "http://ann:1/s3cret@127.0.0.1"}, "must be like"),
        ({"url": "http://ann:s3cret@127.0.0.1", "basic.auth.user.info": "a:s3cret"}, "keep one"),
        ({"basic.auth.user.info": "s3cret"}, "basic.auth.user.info must be"),
        ({"basic.auth.userinfo": "ann:s3cret"}, "Unrecognized properties: basic.auth.userinfo"),
        ({"basic.auth.credentials.source": "SASL_INHERIT"}, "must be USER_INFO"),
        ({"ssl.ca.location": "s3cret.pem"}, "No such file.*ssl.ca.location"),
        ({"ssl.certificate.location": __file__}, "not PEM.*ssl.certificate.location"),
        ({"ssl.key.password": "s3cret"}, "ssl.certificate.location required"),
        ({"proxy": "ftp://ann:s3cret@127.0.0.1"}, "proxy"),
        ({"timeout": "s3cret"}, "timeout must be a positive number"),
    ],
)
def test_a_wrong_property_is_named_without_its_value(registry, make_deserializer, wrong, words):
    with pytest.raises(SettingsError, match=words) as caught:
        make_deserializer(registry.properties | wrong)
    assert "s3cret" not in "".join(traceback.format_exception(caught.value))


def test_the_constructor_sends_no_request_and_takes_numbers_as_text(registry, make_deserializer):
    reader = make_deserializer(registry.properties | {"timeout": "30", "max.retries": "1"})
    assert registry.requests == []
    assert reader.read(registry.json("1")) == 1


def self_signed(path):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test")
    start, end = datetime(2020, 1, 1), datetime(2120, 1, 1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, start, end)
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    private = key.private_bytes(pem, form, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + private)
    return str(path)


def test_tls_checks_the_server_and_presents_a_certificate(make_deserializer, tmp_path):
    pem = self_signed(tmp_path / "both.pem")
    server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pem)
    server.load_cert_chain(pem)
    server.verify_mode = ssl.CERT_REQUIRED
    with SchemaRegistry(tls=server) as registry:
        value = registry.json("1")
        with pytest.raises(RetriableError, match=r"CERTIFICATE_VERIFY_FAILED.*the ssl properties"):
            make_deserializer(registry.properties).read(value)
        files = {"ssl.ca.location": pem, "ssl.certificate.location": pem}
        assert make_deserializer(registry.properties | files).read(value) == 1


WITHOUT = """
import sys
sys.modules[{module!r}] = None
from ksketch.errors import SettingsError
from ksketch.decoding.schema_registry.deserializer import RegistryDeserializer
assert "confluent_kafka.schema_registry" not in sys.modules
for kinds in ("AVRO",), ("PROTOBUF",), {all!r}:
    done = []
    try:
        reader = RegistryDeserializer({properties!r}, kinds)
        done.append("made")
        for value in {values!r} if len(kinds) > 1 else ():
            done.append(reader.read(value)["sku"])
    except SettingsError as error:
        done.append(str(error).partition(": ")[2])
    print(*done)
"""
AVRO, PROTOBUF = "pip install 'ksketch[avro]'", "pip install 'ksketch[protobuf]'"


@pytest.mark.parametrize(
    ("module", "lines"),
    [
        ("authlib", [AVRO, PROTOBUF, f"made {AVRO} or {PROTOBUF}"]),
        ("google", ["made", PROTOBUF, f"made a {PROTOBUF}"]),
    ],
)
def test_a_missing_extra_is_named_when_it_is_needed(registry, module, lines):
    values = [
        registry.avro(MOVE)({"sku": "a", "quantity": 1}),
        registry.protobuf(ProtoMove)(ProtoMove(sku="b")),
    ]
    code = WITHOUT.format(module=module, all=ALL, properties=registry.properties, values=values)
    assert subprocess.check_output([sys.executable, "-c", code], text=True).splitlines() == lines
