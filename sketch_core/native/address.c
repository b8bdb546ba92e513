/* Plain IPv4 addresses: four numbers up to 255, with no leading zeros, joined by dots. */
#include "kernel.h"

bool ks_parse_address(const char *text, size_t length, int64_t *number) {
    int64_t address = 0;
    size_t at = 0;
    for (int part = 0; part < 4; part++) {
        if (part > 0 && (at == length || text[at++] != '.'))
            return false;
        size_t start = at;
        int octet = 0;
        for (; at < length && at - start < 3 && text[at] >= '0' && text[at] <= '9'; at++)
            octet = octet * 10 + (text[at] - '0');
        if (at == start || octet > 255 || (text[start] == '0' && at - start > 1))
            return false;
        address = address << 8 | octet;
    }
    *number = address;
    return at == length;
}
