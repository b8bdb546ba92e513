/* A raw snappy block is its decompressed length, and then elements: literals, and copies of earlier
 * output. The elements of several blocks make one valid block, provided that each block is whole
 * and copies only from its own output. That is checked here. */
#include "snappy_blocks.h"

#include <string.h>

#include "compiler.h"

enum { LITERAL, COPY_1, COPY_2, COPY_4 }; /* the low two bits of an element's first byte */

/* Java's framing: this magic and two version numbers, then blocks that each follow their size. */
static const uint8_t XERIAL_MAGIC[8] = {0x82, 'S', 'N', 'A', 'P', 'P', 'Y', 0};
#define XERIAL_HEADER_SIZE 16

static bool read_length(Bytes *block, uint64_t *length) {
    *length = 0;
    for (int i = 0; i < SNAPPY_LENGTH_SIZE && block->at < block->end; i++) {
        uint8_t byte = *block->at++;
        *length |= (uint64_t)(byte & 0x7F) << 7 * i;
        if (byte < 0x80)
            return true;
    }
    return false;
}

/* What an element's tag, its first byte, says. Up to four bytes after it hold a number: a copy's
 * distance, or a long literal's length. */
typedef struct {
    uint32_t number_mask;
    uint16_t distance; /* is added to a copy's number */
    uint8_t size;      /* of the element, but for a long literal's data */
    uint8_t produced;  /* 0 for a long literal */
} Tag;

static Tag tags[256];

static Tag describe_tag(int tag) {
    int high_bits = tag >> 2;
    if ((tag & 3) == COPY_1)
        return (Tag){0xFF, (high_bits >> 3) << 8, 2, (high_bits & 7) + 4};
    if ((tag & 3) == COPY_2)
        return (Tag){0xFFFF, 0, 3, high_bits + 1};
    if ((tag & 3) == COPY_4)
        return (Tag){UINT32_MAX, 0, 5, high_bits + 1};
    if (high_bits < 60)
        return (Tag){0, 0, high_bits + 2, high_bits + 1};
    int number_size = high_bits - 59;
    return (Tag){UINT32_MAX >> (32 - 8 * number_size), 0, 1 + number_size, 0};
}

void ks_snappy_prepare(void) {
    for (int tag = 0; tag < 256; tag++)
        tags[tag] = describe_tag(tag);
}

/* Returns the little-endian number in the first four bytes, or in as many as there are. */
static inline uint32_t number_at(const uint8_t *at, size_t available) {
    if (available >= 4)
        return at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
    uint32_t number = 0;
    for (size_t i = 0; i < available; i++)
        number |= (uint32_t)at[i] << 8 * i;
    return number;
}

/* Returns whether the elements are whole, stand alone, and decompress to `length` bytes. Literals
 * and copies come in no predictable order, so the loop does not branch on which one it has. */
static bool check_elements(Bytes elements, uint64_t length) {
    uint64_t size = size_of(elements);
    uint64_t position = 0;
    uint64_t produced = 0;
    bool copies_from_outside = false;
    while (position < size) {
        const uint8_t *element = elements.at + position;
        const Tag *tag = &tags[*element];
        uint64_t number = number_at(element + 1, size - position - 1) & tag->number_mask;
        bool is_copy = (*element & 3) != LITERAL;
        uint64_t distance = number + tag->distance;
        copies_from_outside |= is_copy & (distance - 1 >= produced); /* also if it is 0 */
        position += tag->size;
        produced += tag->produced;
        if (UNLIKELY(tag->produced == 0)) {
            position += number + 1;
            produced += number + 1;
        }
    }
    return position == size && produced == length && !copies_from_outside;
}

static bool append_block(Bytes block, uint8_t **out, uint64_t *length) {
    uint64_t block_length;
    if (!read_length(&block, &block_length) || !check_elements(block, block_length))
        return false;
    memcpy(*out, block.at, size_of(block));
    *out += size_of(block);
    *length += block_length;
    return true;
}

static bool at_xerial_header(Bytes bytes) {
    return size_of(bytes) >= XERIAL_HEADER_SIZE &&
           memcmp(bytes.at, XERIAL_MAGIC, sizeof XERIAL_MAGIC) == 0;
}

bool ks_append_snappy(Bytes payload, uint8_t **out, uint64_t *length) {
    if (!at_xerial_header(payload))
        return append_block(payload, out, length);
    while (payload.at < payload.end) {
        if (at_xerial_header(payload)) { /* Java also reads streams that follow one another */
            payload.at += XERIAL_HEADER_SIZE;
            continue;
        }
        if (size_of(payload) < 4)
            return false;
        uint32_t size = big_endian_32(payload.at);
        payload.at += 4;
        if (size > size_of(payload))
            return false;
        if (!append_block((Bytes){payload.at, payload.at + size}, out, length))
            return false;
        payload.at += size;
    }
    return true;
}

void ks_write_snappy_length(uint64_t length, uint8_t *out) {
    if (length > UINT32_MAX)
        length = UINT32_MAX; /* the most that snappy allows, and more than any caller accepts */
    for (int i = 0; i < SNAPPY_LENGTH_SIZE - 1; i++) {
        out[i] = (uint8_t)(length | 0x80);
        length >>= 7;
    }
    out[SNAPPY_LENGTH_SIZE - 1] = (uint8_t)length;
}
