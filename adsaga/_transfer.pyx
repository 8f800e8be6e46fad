"""Kernels for columns that travel between ranks. They trust their callers, and run without the GIL."""

cimport cython

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t

cdef extern from *:
    int count_bits "__builtin_popcountll" (uint64_t) noexcept nogil
    int lowest_bit "__builtin_ctzll" (uint64_t) noexcept nogil

ctypedef fused Index:
    int32_t
    int64_t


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
