"""Seeded damage. `chance` is a random.Random."""

import math

_EDGES = [0x00, 0x01, 0x7F, 0x80, 0xDB, 0xDD, 0xDF, 0xFF]  # 0xDx begin msgpack's longest things


def mutated(data, chance):
    """With a few bytes flipped, replaced, dropped, added or repeated, or cut short."""
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, size = chance.randrange(len(data) + 1), chance.choice([1, 1, 2, 4, 9])
        match chance.randrange(7):
            case 0 | 1:
                data[at : at + 1] = [byte ^ 1 << chance.randrange(8) for byte in data[at : at + 1]]
            case 2:
                data[at : at + size] = [chance.choice(_EDGES)] * size
            case 3:
                del data[at : at + size]
            case 4:
                data[at:at] = chance.randbytes(size)
            case 5:
                data[at:at] = data[at : at + size] * chance.choice([1, 2, 100])
            case 6:
                del data[at:]
    return bytes(data)


_NUMBERS = [0, 1, 2, -1, 255, 2**16, 2**26, 2**32, 2**62, 2**63 - 1, 2**63, 2**64 - 1, -(2**63)]
_ODDITIES = [None, True, 0.5, 5e-324, 1 - 2**-53, math.nan, math.inf, "", "\x1b", b"", [], {}]
_WORDS = ["text", "int", "ipv4", "sketch", "range_sketch", "shard", "bundle", "retention"]


def variants(part, chance):
    """Each document that differs from `part` in one place, by a value that is likely to hurt."""
    yield from _ODDITIES
    if isinstance(part, dict):
        yield from (part | {key: 1} for key in ("extra", b"extra", 7))
        for key, value in part.items():
            yield {other: part[other] for other in part if other != key}
            yield from (part | {key: variant} for variant in variants(value, chance))
    elif isinstance(part, list):
        yield from (part[1:], part * 2, part[::-1])
        for at, item in enumerate(part[:6]):
            yield from ([*part[:at], each, *part[at + 1 :]] for each in variants(item, chance))
    elif isinstance(part, bytes):
        yield from (part[8:], part * 2, part[:-8] + b"\x7f" * 8, b"\x80" * 8 + part[8:])
        yield from (mutated(part, chance) for _ in range(8))
    elif isinstance(part, str):
        yield from _WORDS
    elif isinstance(part, int):
        yield from (n for n in [*_NUMBERS, part - 1, part + 1] if -(2**63) <= n < 2**64)
