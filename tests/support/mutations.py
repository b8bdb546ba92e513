"""Seeded damage. `chance` is a random.Random."""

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
