"""IPv4 addresses as keys, and CIDR blocks as ranges."""

from ipaddress import IPv4Address, IPv4Network

import numpy as np
import pytest

from sketch_core import InputError, MismatchError, ParameterError, RangeSketch, Sketch
from tests.support.streams import fed

pytestmark = pytest.mark.usefixtures("each_kernel")

PAIRS = [("0.0.0.0", 1), ("10.0.0.0", 20), ("10.255.255.255", 300), ("11.0.0.0", 4000)]
PAIRS += [("255.255.255.255", 50_000)]


def test_every_form_of_an_address_is_one_key():
    number = 10 << 24 | 1
    forms = ["10.0.0.1", b"10.0.0.1", " 10.0.0.1\r\n", number, str(number), "::ffff:10.0.0.1"]
    sketch = Sketch(key_type="ipv4", candidates=5)
    fed(sketch, [(form, 1) for form in [*forms, IPv4Address(number)]])
    sketch.update(np.array([number], np.uint32), [1])
    assert (sketch.top(5).keys, sketch.query(["10.0.0.1"]).estimate[0]) == (["10.0.0.1"], 8)


@pytest.mark.parametrize(
    "key",
    ["10.0.0", "10.0.0.256", "010.0.0.1", "10.0.0.1.", "10.0.0.1/32", "::1", "", -1, 2**32, True],
)
def test_what_is_no_address_is_rejected(key):
    for keys in [key], np.array([key]):
        with pytest.raises(InputError, match=r"keys\[0\].*not an IPv4 address"):
            Sketch(0.1, key_type="ipv4").update(keys, [1])


@pytest.mark.parametrize(
    "block", ["0.0.0.0/0", "10.0.0.0/8", "10.0.0.0/7", "10.255.255.255/32", "128.0.0.0/1"]
)
def test_a_block_holds_the_addresses_that_the_standard_library_says(block):
    truth = sum(delta for key, delta in PAIRS if IPv4Address(key) in IPv4Network(block))
    sketch = fed(RangeSketch(key_type="ipv4"), PAIRS)
    assert sketch.range(block).estimate == sketch.range(IPv4Network(block)).estimate == truth


def test_ends_quantiles_and_domains_are_addresses():
    sketch = fed(RangeSketch(key_type="ipv4"), PAIRS)
    assert sketch.range("10.0.0.1", "11.0.0.0").estimate == 4300
    assert RangeSketch.from_bytes(sketch.to_bytes()).quantile(0.01) == "11.0.0.0"
    with pytest.raises(InputError, match=r"11\.0\.0\.0 is outside the domain 10\.0\.0\.0\.\.10\."):
        fed(RangeSketch("10.0.0.0/8", key_type="ipv4"), [("11.0.0.0", 1)])
    with pytest.raises(MismatchError, match="key_type: 'ipv4' and 'int'"):
        sketch + RangeSketch(0, 2**32 - 1)
    with pytest.raises(ParameterError, match="not an IPv4 address"):
        RangeSketch(0, 2**32, key_type="ipv4")


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        (["10.1.2.3/8"], r"write 10\.0\.0\.0/8"),
        (["10.0.0.0/33"], "not a CIDR block"),
        (["10/8"], "not a CIDR block"),
        (["10.0.0.9", "10.0.0.1"], r"10\.0\.0\.9\.\.10\.0\.0\.1 runs backwards"),
    ],
)
def test_a_wrong_range_is_named(ends, message):
    with pytest.raises(InputError, match=message):
        RangeSketch(epsilon=0.1, key_type="ipv4").range(*ends)
