"""Queries and watched keys of a sketch with --key-type ip."""

import json
from ipaddress import ip_address

import pytest

from ksketch import QueryError, SettingsError
from ksketch.store.exports import write_snapshot_file
from sketch_core import Sketch
from tests.support.commands import in_process as ksketch
from tests.support.local_queries import RigClient, totals
from tests.support.rig import Rig, messages, sketch_settings


@pytest.fixture
def query(tmp_path):
    """Runs `ksketch query` on a file with three addresses."""
    sketch = Sketch(key_type="ip", candidates=10)
    sketch.update(["2001:0db8:1::a", "::ffff:192.0.2.1", "::1a"], [1500, 160, 4])
    write_snapshot_file(tmp_path / "ip.ksketch", sketch.to_bytes())
    return lambda *words, **options: ksketch(
        "query", "--snapshot", tmp_path / "ip.ksketch", *words, **options
    )


def test_any_spelling_on_the_command_line_finds_the_address(query):
    found = query("-J", "point", "2001:DB8:1::A", "[::ffff:c000:201]", "::1a")
    expected = [("2001:db8:1::a", 1500), ("192.0.2.1", 160), ("::1a", 4)]
    assert totals(json.loads(found.stdout)) == expected
    assert totals(json.loads(query("-J", "top").stdout)) == expected
    assert totals(json.loads(query("-J", "--hex", "point", "c0000201").stdout)) == expected[1:2]


def test_a_word_or_a_range_is_an_error_and_not_a_zero(query):
    assert "'host' is not an IP address" in query("point", "host", status=1).output
    assert "keeps no ranges" in query("range", "192.0.2.0/24", status=1).output


@pytest.mark.parametrize("text", ["49.50.51.52", "10.0.0.1", "192.0.2.1", "::1", "2001:db8::a"])
def test_a_client_can_send_an_address_as_an_object_or_in_binary(tmp_path, text):
    client = RigClient(Rig(tmp_path, key_type="ip").assign(0).ingest(messages([("::2", None)])))
    address = ip_address(text)
    reply = client.point([address, address.packed, address.exploded.upper()])
    assert [result["key"] for result in reply["results"]] == [text] * 3
    with pytest.raises(QueryError, match=r"keys\[1\]: 'host' is not an IP address"):
        client.point([address, "host"])


def test_a_watched_address_is_labelled_with_its_canonical_text():
    watched = sketch_settings(key_type="ip", watch_keys=("2001:DB8::A", "::ffff:10.0.0.1")).watched
    assert list(watched.keys) == ["2001:db8::a", "10.0.0.1"]
    with pytest.raises(SettingsError, match="'::1' is listed twice"):
        sketch_settings(key_type="ip", watch_keys=("::1", "0::0001"))
    with pytest.raises(SettingsError, match="--watch-key 'host' is not an IP address"):
        sketch_settings(key_type="ip", watch_keys=("host",))


def test_a_worker_counts_each_address_once_and_another_worker_finds_it(tmp_path):
    records = [("2001:DB8::A", 5), ("[2001:db8:0::a]", -1), ("::ffff:10.0.0.1", 2), ("10.0.0.1", 1)]
    rig = Rig(tmp_path, key_type="ip").assign(0).ingest(messages([*records, ("null", 9)]))
    assert rig.checkpoint()
    other = Rig(tmp_path, key_type="ip", watch_keys=("2001:0DB8::A",))
    reply = RigClient(other).top()
    assert (totals(reply), reply["rejected"]) == ([("2001:db8::a", 4), ("10.0.0.1", 3)], 1)
    assert other.metric("watched_key_estimate", key="2001:db8::a") == 4
