/* Parses the common form of an IPv4 address: four numbers up to 255, with no leading zeros. */
#include "kernel.h"

bool ks_parse_address(const char *text, size_t length, int64_t *number) {
    int64_t address = 0;
    size_t index = 0;
    for (int part = 0; part < 4; part++) {
        if (part > 0 && (index == length || text[index++] != '.'))
            return false;
        size_t start = index;
        int octet = 0;
        for (; index < length && index - start < 3 && text[index] >= '0' && text[index] <= '9';
             index++)
            octet = octet * 10 + (text[index] - '0');
        if (index == start || octet > 255 || (text[start] == '0' && index - start > 1))
            return false;
        address = address << 8 | octet;
    }
    *number = address;
    return index == length;
}
