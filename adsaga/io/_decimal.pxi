# Decimal text to the nearest double: the same bits as Python's float(), and several times sooner.

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport isfinite
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, strspn

cdef extern from *:
    ctypedef unsigned long long uint128_t "__uint128_t"
    int leading_zeros "__builtin_clzll"(unsigned long long) nogil

cdef enum:
    MAX_POWER = 280  # with up to 19 digits the result is then far from overflow and from subnormals

cdef double[23] EXACT_POWERS  # the powers of ten that a double holds exactly
# 10^p is a little over or exactly POWER_BITS[i] * 2^POWER_SHIFTS[i], with i = p + MAX_POWER.
cdef uint64_t[2 * MAX_POWER + 1] POWER_BITS
cdef int[2 * MAX_POWER + 1] POWER_SHIFTS


cdef tabulate_powers():
    cdef object ten = 10, one = 1, power  # Python's integers, for they are exact
    for power in range(23):
        EXACT_POWERS[power] = float(ten ** power)
    for power in range(-MAX_POWER, MAX_POWER + 1):
        scaled = (ten ** max(power, 0) * (one << 1024)) // ten ** max(-power, 0)
        excess = scaled.bit_length() - 64
        POWER_BITS[power + MAX_POWER] = scaled >> excess
        POWER_SHIFTS[power + MAX_POWER] = excess - 1024


tabulate_powers()


cdef inline bint is_digit(char character) noexcept nogil:
    return <unsigned char>(character - c'0') < 10


cdef inline bint scale_by_table(uint64_t digits, int power, double* value) noexcept nogil:
    """Round digits * 10^power by Eisel and Lemire's method. False if it is too near a tie to tell."""
    cdef int zeros = leading_zeros(digits)
    # The power was cut short, so the true product lies in [product, product + 2).
    cdef uint64_t product = <uint64_t>(<uint128_t>(digits << zeros) * POWER_BITS[power + MAX_POWER] >> 64)
    cdef int spare = 10 + <int>(product >> 63)  # the bits below a double's 53
    cdef uint64_t half = <uint64_t>1 << (spare - 1)
    cdef uint64_t rest = product & (2 * half - 1)
    if rest == half or rest == half - 1:
        return False
    cdef uint64_t exponent = POWER_SHIFTS[power + MAX_POWER] + 64 - zeros + spare + 52 + 1023
    # The mantissa's leading one adds itself to the exponent, as does a carry from rounding.
    cdef uint64_t bits = ((exponent - 1) << 52) + (product >> spare) + (rest > half)
    memcpy(value, &bits, 8)
    return True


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
        value[0] = <double><int64_t>digits / EXACT_POWERS[-power]
    elif not (
        (n_digits <= 19 or n_digits - <int64_t>strspn(text, "0.") < 19)  # else `digits` overflowed
        and digits != 0
        and -MAX_POWER <= power <= MAX_POWER
        and scale_by_table(digits, <int>power, value)
    ):
        if not convert_slowly(text, value):
            return NULL
    value[0] *= 1 - 2 * negative  # no branch: signs are as good as random
    return p
