"""The topics, files and running workers that the manual's examples assume."""

import gzip
import json
import shutil

from confluent_kafka import Producer

from sketch_core import Sketch
from tests.support.security import STORE_PASSWORD, keytool

_SALE = {"item": {"sku": "sku-7"}, "quantity": 2, "status": "paid"}
_DELIVERY = {
    "type": "record",
    "name": "Delivery",
    "fields": [{"name": "sku", "type": "string"}, {"name": "quantity", "type": "long"}],
}

# One worker answers both for `-t flows` and for the sketches of `--config ksketch.toml`.
_CONFIG = """\
name = "ksketch.flows"
bootstrap_server = "localhost:9092"
sketch.default = { topics = ["flows"], key_type = "ipv4" }
sketch.branches = { topics = ["branches"], key_type = "int", range = "1:99999" }
sketch.units = { topics = ["stock-moves"] }
sketch.prices = { topics = ["stock-moves"] }
"""

# These workers keep running while the commands of all pages are tested.
WORKERS = ["ksketch run -b localhost:9092 -t stock-moves", "ksketch run --config ksketch.toml"]


def fill_topics(kafka, registry):
    delivery = registry.avro(_DELIVERY)({"sku": "sku-7", "quantity": 3})
    topics = {
        "branches": [("150", "3")],
        "deliveries": [(None, delivery)],
        "flows": [("10.20.0.7", "1500"), ("10.30.0.9", "40")],
        "moves": [],
        "requests": [(None, json.dumps({"tenant": "t1", "path": "/a"}))],
        "sales": [(None, json.dumps(_SALE))],
        "shipments": [(None, json.dumps({"key": "sku-7", "delta": -12}))],
        "stock-moves": [("sku-7", "5"), ("sku-8", "2"), ("sku-7", "-17")],
        "traffic": [("alice", "1500")],
    }
    for topic in topics:
        kafka.create_topic(topic, 2)
    producer = Producer({"bootstrap.servers": kafka.address, "log_level": 0})
    for topic, records in topics.items():
        for key, value in records:
            producer.produce(topic, value, key)
    assert producer.flush(60) == 0


def write_files(shell):
    monday = Sketch()
    monday.update(["sku-7"], [5])
    files = {
        "client.properties": shell.kafka.security.java_properties().encode(),
        "ksketch.toml": shell.localized(_CONFIG).encode(),
        "monday.sketch": monday.to_bytes(),
        "tuesday.sketch": (monday + monday).to_bytes(),
        "moves.csv.gz": gzip.compress(b"key,delta\nsku-9,4\n"),
        "sales.csv": b"day,product,amount\n1,tea,2.50\n2,tea,-1.25\n",
    }
    for name, content in files.items():
        (shell.folder / name).write_bytes(content)


def _log_in_with_java_stores(shell):
    security, keys = shell.kafka.security, shell.folder / "keystore.jks"
    source = "-srckeystore", security.keystore, "-srcstorepass", STORE_PASSWORD
    keytool("-importkeystore", *source, "-destkeystore", keys, "-deststoretype", "JKS")
    shutil.copy(keys, shell.folder / "truststore.jks")
    stores = (
        f"ssl.{kind}.location={kind}.jks\nssl.{kind}.password={STORE_PASSWORD}\n"
        for kind in ("keystore", "truststore")
    )
    (shell.folder / "client.properties").write_text(
        f"bootstrap.servers={security.mutual_address}\nsecurity.protocol=SSL\n{''.join(stores)}"
    )


# For commands that match a pattern: a setup step to run first, and the input that the user types.
SETUP = {r"^keytool -list": _log_in_with_java_stores}
TYPED_INPUT = {r"^keytool": f"{STORE_PASSWORD}\n" * 3}
# Commands that run until Ctrl-C, and the output that the user waits for.
UNTIL_INTERRUPTED = {r"^kcat .* -C ": r'"id":"q1".*\n', r" --watch(?!-)": r"alice +1,500"}
