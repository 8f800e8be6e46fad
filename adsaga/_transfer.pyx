"""Kernels for columns that travel between ranks. They trust their callers, and run without the GIL."""

cimport cython

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int8_t, int32_t, int64_t, uint64_t

cdef extern from *:
    int count_bits "__builtin_popcountll" (uint64_t) noexcept nogil
    int lowest_bit "__builtin_ctzll" (uint64_t) noexcept nogil

ctypedef fused Index:
    int32_t
    int64_t


# Sets of columns.

@cython.final
cdef class ColumnSet:
    """The distinct numbers in some arrays of columns. It takes under two bits for each of the model's."""

    cdef uint64_t[::1] words
    cdef int32_t[::1] n_before  # the members in all earlier words
    cdef readonly object members  # ascending

    def __init__(self, Py_ssize_t n_columns, arrays):
        self.words = np.zeros(n_columns // 64 + 1, np.uint64)
        for columns in arrays:
            _set_bits(columns, self.words)
        self.n_before = np.empty(self.words.shape[0], np.int32)
        self.members = np.empty(self.count_members(), np.int32)
        self.list_members(self.members)

    cdef Py_ssize_t count_members(self) noexcept:
        cdef Py_ssize_t w, count = 0
        for w in range(self.words.shape[0]):
            self.n_before[w] = count
            count += count_bits(self.words[w])
        return count

    cdef void list_members(self, int32_t[::1] members) noexcept:
        cdef Py_ssize_t w, count = 0
        cdef uint64_t word
        with nogil:
            for w in range(self.words.shape[0]):
                word = self.words[w]
                while word:
                    members[count] = 64 * w + lowest_bit(word)
                    count += 1
                    word &= word - 1

    def index(self, const Index[::1] columns):
        """Each column's index in `members`, or -1 if it is none of them."""
        result = np.empty(columns.shape[0], np.int32)
        cdef int32_t[::1] indices = result
        cdef Py_ssize_t t
        cdef uint64_t up_to_column
        with nogil:
            for t in range(columns.shape[0]):
                up_to_column = self.words[columns[t] >> 6] << (63 - (columns[t] & 63))
                if up_to_column >> 63:
                    indices[t] = self.n_before[columns[t] >> 6] + count_bits(up_to_column) - 1
                else:
                    indices[t] = -1
        return result


def _set_bits(const Index[::1] columns, uint64_t[::1] words):
    cdef Py_ssize_t t
    with nogil:
        for t in range(columns.shape[0]):
            words[columns[t] >> 6] |= <uint64_t> 1 << (columns[t] & 63)


def add_rows(double[:, ::1] total, const int32_t[::1] rows, const double[:, ::1] terms):
    """total[rows] += terms, several times faster than NumPy's."""
    cdef Py_ssize_t t, k
    with nogil:
        if total.shape[1] == 1:
            for t in range(rows.shape[0]):
                total[rows[t], 0] += terms[t, 0]
        else:
            for t in range(rows.shape[0]):
                for k in range(total.shape[1]):
                    total[rows[t], k] += terms[t, k]


def add_differences(
    double[:, ::1] total, const int32_t[::1] rows, const double[:, ::1] after, const double[:, ::1] before
):
    """total[rows] += after - before, but for the rows that are -1."""
    cdef Py_ssize_t t, k
    with nogil:
        for t in range(rows.shape[0]):
            for k in range(total.shape[1] if rows[t] >= 0 else 0):
                total[rows[t], k] += after[t, k] - before[t, k]


# Changes in 8 bits, with error feedback (Seide et al., "1-bit stochastic gradient descent and its application
# to data-parallel distributed training of speech DNNs", 2014).
#
# Both ends of a link keep `agreed`, the sum of all that has passed on it in either direction. A sender rounds
# the difference between its own values and `agreed`, so what one message rounds away is part of the next.

cdef enum:
    GROUP = 64  # changes that share a scale
    LARGEST_STEP = 127


cdef struct Group:
    double scale
    int8_t steps[GROUP]


cdef inline void round_group(
    const double *values, double *agreed, Py_ssize_t count, Group *group
) noexcept nogil:
    cdef Py_ssize_t t
    cdef double largest[4]  # several, so that no comparison waits for the one before
    cdef double changes[GROUP]
    cdef double inverse
    cdef int32_t step
    for t in range(count):
        changes[t] = values[t] - agreed[t]
    for t in range(count, GROUP):
        changes[t] = 0
    largest[:] = [1e-300, 0, 0, 0]  # the floor keeps the inverse finite
    for t in range(GROUP):
        largest[t & 3] = max(largest[t & 3], fabs(changes[t]))
    group.scale = max(largest[0], largest[1], largest[2], largest[3]) / <double> LARGEST_STEP
    inverse = 1 / group.scale
    for t in range(GROUP):
        step = <int32_t> (changes[t] * inverse + 128.5) - 128  # the cast rounds down what is positive
        group.steps[t] = step
        changes[t] = group.scale * step
    for t in range(count):
        agreed[t] += changes[t]


cdef inline void add_group(const Group *group, Py_ssize_t count, double *values) noexcept nogil:
    cdef Py_ssize_t t
    cdef double scale = group.scale
    for t in range(count):
        values[t] += scale * group.steps[t]


def packed_size(Py_ssize_t count):
    """The bytes that so many changes take."""
    return (count + GROUP - 1) // GROUP * sizeof(Group)


def pack_changes(const double[::1] values, double[::1] agreed):
    """The bytes of values - agreed, rounded. What they stand for is added to `agreed`."""
    cdef Py_ssize_t g, count = values.shape[0]
    packed = np.empty(packed_size(count), np.uint8)
    cdef unsigned char[::1] raw = packed
    cdef Group *groups = <Group *> &raw[0]
    with nogil:
        for g in range((count + GROUP - 1) // GROUP):
            round_group(&values[g * GROUP], &agreed[g * GROUP], min(GROUP, count - g * GROUP), groups + g)
    return packed


def add_changes(const unsigned char[::1] packed, double[::1] values, double[::1] agreed, double[::1] tally):
    """Add packed changes to all three."""
    cdef Py_ssize_t g, size, count = values.shape[0]
    cdef const Group *groups = <const Group *> &packed[0]
    with nogil:
        for g in range((count + GROUP - 1) // GROUP):
            size = min(GROUP, count - g * GROUP)
            add_group(groups + g, size, &values[g * GROUP])
            add_group(groups + g, size, &agreed[g * GROUP])
            add_group(groups + g, size, &tally[g * GROUP])


def serve_changes(
    const unsigned char[::1] packed, double[::1] totals, const int32_t[::1] places, double[::1] agreed
):
    """Add packed changes to totals[places], and return the packed changes that others have made there."""
    cdef Py_ssize_t g, t, size, count = places.shape[0]
    cdef const Group *groups = <const Group *> &packed[0]
    reply = np.empty(packed.shape[0], np.uint8)
    cdef unsigned char[::1] raw = reply
    cdef double values[GROUP]
    with nogil:
        for g in range((count + GROUP - 1) // GROUP):
            size = min(GROUP, count - g * GROUP)
            for t in range(size):
                values[t] = totals[places[g * GROUP + t]] + groups[g].scale * groups[g].steps[t]
                totals[places[g * GROUP + t]] = values[t]
            add_group(groups + g, size, &agreed[g * GROUP])
            round_group(values, &agreed[g * GROUP], size, <Group *> &raw[0] + g)
    return reply
