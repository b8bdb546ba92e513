/* Parses the common form of a decimal: a sign, at most 18 digits, and at most one point. */
#include "kernel.h"

enum { MAX_DIGITS = 18 }; /* any 18 digits fit in an int64 */

bool ks_rescale(int64_t value, int places, int64_t *number) {
    for (; places > 0; places--) {
        if (value > INT64_MAX / 10 || value < INT64_MIN / 10)
            return false;
        value *= 10;
    }
    for (; places < 0; places++) {
        if (value % 10 != 0)
            return false;
        value /= 10;
    }
    *number = value;
    return true;
}

bool ks_parse_decimal(const char *text, size_t length, int scale, int64_t *number) {
    if (length == 0)
        return false;
    int64_t negative = text[0] == '-'; /* signs are hard to predict, so nothing branches on it */
    size_t index = (size_t)negative | (text[0] == '+');
    int64_t value = 0;
    int digits = 0, point = -1;
    for (; index < length; index++) {
        if (text[index] >= '0' && text[index] <= '9' && digits < MAX_DIGITS) {
            value = value * 10 + (text[index] - '0');
            digits++;
        } else if (text[index] == '.' && point < 0) {
            point = digits;
        } else {
            return false;
        }
    }
    int decimals = point < 0 ? 0 : digits - point;
    return digits > 0 && ks_rescale((value ^ -negative) + negative, scale - decimals, number);
}
