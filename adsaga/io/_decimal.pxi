# Decimal text to the nearest double: the same bits as Python's float(), and several times sooner.

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport isfinite
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, strspn

cdef extern from *:
    ctypedef unsigned long long uint128_t "__uint128_t"
    int leading_zeros "__builtin_clzll"(unsigned long long) nogil

# The powers of ten that a double holds exactly, and those of five that 64 bits do.
cdef double[23] POWERS_OF_TEN = [float(f"1e{power}") for power in range(23)]
cdef uint64_t[28] POWERS_OF_FIVE = [int("1" + "0" * power, 5) for power in range(28)]


cdef inline bint is_digit(char character) noexcept nogil:
    return <unsigned char>(character - c'0') < 10


cdef inline double divide_exactly(uint64_t digits, int power) noexcept nogil:
    """digits / 10^power, rounded once: the quotient has 62 bits or 63, and its last notes any remainder."""
    cdef int up = leading_zeros(digits), down = leading_zeros(POWERS_OF_FIVE[power])
    cdef uint128_t dividend = <uint128_t>(digits << up) << 62, divisor = POWERS_OF_FIVE[power] << down
    cdef uint128_t quotient = dividend / divisor
    cdef uint64_t exponent = <uint64_t>(1023 + down - up - 62 - power) << 52
    cdef double scale
    memcpy(&scale, &exponent, 8)  # a power of two; ldexp would take as long as the rest
    return (<int64_t>quotient | (quotient * divisor != dividend)) * scale


cdef bint convert_slowly(const char* text, double* value) noexcept with gil:
    cdef char* end
    try:
        value[0] = PyOS_string_to_double(text, &end, NULL)  # unlike strtod, deaf to the locale
    except (ValueError, MemoryError):
        return False
    return isfinite(value[0])


cdef inline const char* parse_number(const char* text, double* value) noexcept nogil:
    """Read a finite number and return its end, or NULL. Something that is no part of it must follow."""
    cdef bint negative = text[0] == c'-'
    text += negative | (text[0] == c'+')

    cdef const char* p = text
    cdef const char* fraction
    cdef uint64_t digits = 0
    cdef int64_t power = 0, exponent = 0, exponent_sign, n_digits
    while is_digit(p[0]):
        digits = 10 * digits + <uint64_t>(p[0] - c'0')
        p += 1
    n_digits = p - text
    if p[0] == c'.':
        p += 1
        fraction = p
        while is_digit(p[0]):
            digits = 10 * digits + <uint64_t>(p[0] - c'0')
            p += 1
        power = fraction - p
        n_digits -= power
    if n_digits == 0:
        return NULL
    if p[0] in b"eE":
        exponent_sign = -1 if p[1] == c'-' else 1
        p += 2 if p[1] in b"-+" else 1
        if not is_digit(p[0]):
            return NULL
        while is_digit(p[0]):
            exponent = min(10 * exponent + (p[0] - c'0'), 1000000000)
            p += 1
        power += exponent_sign * exponent

    if n_digits <= 15 and -22 <= power <= 0:  # both operands are exact, so the one rounding is right
        value[0] = <double><int64_t>digits / POWERS_OF_TEN[-power]
    elif digits and -27 <= power <= 0 and (n_digits <= 19 or n_digits - <int64_t>strspn(text, "0.") < 19):
        value[0] = divide_exactly(digits, <int>-power)  # with any more digits, `digits` has overflowed
    elif not convert_slowly(text, value):
        return NULL
    value[0] *= 1 - 2 * negative  # no branch: signs are as good as random
    return p
