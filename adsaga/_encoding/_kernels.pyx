"""The encoder's loops: hashing, finding and sorting words, and weaving columns into rows.

Words come as Arrow stores a large string array: word i is ``text[offsets[i]:offsets[i + 1]]``, in UTF-8.
"""

import numpy as np

from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t, uintptr_t
from libc.string cimport memcmp, memcpy, memset


cdef extern from *:
    void prefetch "__builtin_prefetch" (const void *address) noexcept nogil

cdef enum:
    LOOK_AHEAD = 8  # words between a fetch from memory and its use
    BAND = 8  # rows whose values of one entry fill a cache line
    FILTER_SIZE = 4096  # of the filter that tells which entries of a row may share a column


cdef inline uint32_t rotate(uint32_t bits, int by) noexcept nogil:
    return (bits << by) | (bits >> (32 - by))


cdef inline uint32_t scramble(uint32_t block) noexcept nogil:
    return rotate(block * <uint32_t> 0xcc9e2d51U, 15) * <uint32_t> 0x1b873593U


cdef inline uint32_t murmur3(const uint8_t *word, int64_t length, uint32_t state) noexcept nogil:
    """Austin Appleby's MurmurHash3_x86_32. Blocks are read as little-endian on every machine."""
    cdef uint32_t block
    cdef int64_t i, _
    for _ in range(length // 4):
        block = word[0] | word[1] << 8 | word[2] << 16 | <uint32_t> word[3] << 24
        state = rotate(state ^ scramble(block), 13) * 5 + <uint32_t> 0xe6546b64U
        word += 4
    block = 0
    for i in range(length % 4):
        block |= <uint32_t> word[i] << (8 * i)
    state ^= scramble(block) ^ <uint32_t> length
    state = (state ^ (state >> 16)) * <uint32_t> 0x85ebca6bU
    state = (state ^ (state >> 13)) * <uint32_t> 0xc2b2ae35U
    return state ^ (state >> 16)


def hash_words(const int64_t[::1] offsets, const uint8_t[::1] text, uint32_t seed=0):
    cdef uint32_t[::1] hashes = np.empty(offsets.shape[0] - 1, np.uint32)
    cdef Py_ssize_t i
    with nogil:
        for i in range(hashes.shape[0]):
            hashes[i] = murmur3(&text[0] + offsets[i], offsets[i + 1] - offsets[i], seed)
    return np.asarray(hashes)


cdef class WordTable:
    """A hash table of distinct words, with linear probing. Arrow's `index_in` builds one for every call."""

    cdef const int64_t[::1] offsets
    cdef const uint8_t[::1] text
    cdef int32_t[::1] slots  # a word's position, or -1. At most half are taken.
    cdef size_t mask

    def __init__(self, offsets, text, int32_t[::1] firsts=None):
        """The words may repeat if `firsts` is given, which gets the position of each one's first copy."""
        cdef const uint32_t[::1] hashes = hash_words(offsets, text)
        cdef Py_ssize_t i, length, n = hashes.shape[0]
        cdef size_t slot
        self.offsets = offsets
        self.text = text
        self.slots = np.full(2 << len(offsets).bit_length(), -1, np.int32)
        self.mask = self.slots.shape[0] - 1
        with nogil:
            for i in range(n):
                self.fetch_ahead(hashes, i)
                length = self.offsets[i + 1] - self.offsets[i]
                slot = self.probe(&self.text[0] + self.offsets[i], length, hashes[i])
                if self.slots[slot] < 0:
                    self.slots[slot] = <int32_t> i
                if firsts is not None:
                    firsts[i] = self.slots[slot]

    def find(self, const int64_t[::1] offsets, const uint8_t[::1] text):
        """The position of each word in the table, or -1."""
        cdef const uint32_t[::1] hashes = hash_words(offsets, text)
        cdef int32_t[::1] found = np.empty(hashes.shape[0], np.int32)
        cdef Py_ssize_t i, n = hashes.shape[0]
        cdef size_t slot
        with nogil:
            for i in range(n):
                self.fetch_ahead(hashes, i)
                slot = self.probe(&text[0] + offsets[i], offsets[i + 1] - offsets[i], hashes[i])
                found[i] = self.slots[slot]
        return np.asarray(found)

    cdef inline void fetch_ahead(self, const uint32_t[::1] hashes, Py_ssize_t i) noexcept nogil:
        """A probe reads a slot, its word's offset and its text, each of which tells where the next is."""
        cdef Py_ssize_t last = hashes.shape[0] - 1
        cdef int32_t near = self.slots[hashes[min(i + LOOK_AHEAD, last)] & self.mask]
        cdef int32_t further = self.slots[hashes[min(i + 2 * LOOK_AHEAD, last)] & self.mask]
        prefetch(&self.slots[hashes[min(i + 3 * LOOK_AHEAD, last)] & self.mask])
        prefetch(&self.offsets[max(further, 0)])
        prefetch(&self.text[0] + self.offsets[max(near, 0)])

    cdef inline size_t probe(self, const uint8_t *word, int64_t length, size_t slot) noexcept nogil:
        """The word's slot, or the empty one that it would get."""
        cdef int32_t position
        cdef int64_t start
        while True:
            slot &= self.mask
            position = self.slots[slot]
            if position < 0:
                return slot
            start = self.offsets[position]
            if self.offsets[position + 1] - start == length:
                if memcmp(&self.text[0] + start, word, length) == 0:
                    return slot
            slot += 1


def sort_keys(const int64_t[::1] offsets, const uint8_t[::1] text):
    """Numbers that sort as the words do, but for ties: eight bytes of each, after those that all share."""
    cdef Py_ssize_t i, t, n = offsets.shape[0] - 1
    cdef Py_ssize_t shared = offsets[1] - offsets[0] if n else 0
    cdef uint64_t[::1] keys = np.empty(n, np.uint64)
    cdef uint64_t key
    with nogil:
        for i in range(n):
            shared = min(shared, offsets[i + 1] - offsets[i])
            for t in range(shared):
                if text[offsets[i] + t] != text[offsets[0] + t]:
                    shared = t
                    break
        for i in range(n):
            key = 0
            for t in range(offsets[i] + shared, offsets[i] + shared + 8):
                key = key << 8 | (text[t] if t < offsets[i + 1] else 0)
            keys[i] = key
    return np.asarray(keys)


def fill_gaps(const double[::1] stored, const uint8_t[::1] is_valid, Py_ssize_t first):
    """A copy of an Arrow array's numbers from the `first` on, with NaN where its bitmap has a 0."""
    cdef double[::1] values = np.empty(stored.shape[0] - first)
    cdef double choices[2]
    cdef Py_ssize_t i
    choices[0] = NAN
    with nogil:
        for i in range(first, stored.shape[0]):
            choices[1] = stored[i]
            values[i - first] = choices[is_valid[i >> 3] >> (i & 7) & 1]
    return np.asarray(values)


cdef uintptr_t[:, ::1] addresses(list entries, Py_ssize_t n_rows):
    """For each entry, the address and the stride of its array of columns, and then of its values."""
    cdef const int32_t[:] columns
    cdef const double[:] values
    cdef uintptr_t[:, ::1] arrays = np.empty((len(entries), 4), np.uintp)
    cdef Py_ssize_t k
    for k in range(len(entries)):
        columns, values = entries[k]
        if columns.shape[0] != n_rows or values.shape[0] != n_rows:
            raise ValueError("the columns differ in length")
        arrays[k, 0], arrays[k, 1] = <uintptr_t> &columns[0], columns.strides[0]
        arrays[k, 2], arrays[k, 3] = <uintptr_t> &values[0], values.strides[0]
    return arrays


cdef inline int32_t column_at(const uintptr_t *arrays, Py_ssize_t i) noexcept nogil:
    return (<const int32_t *> (arrays[0] + i * arrays[1]))[0]


cdef inline double value_at(const uintptr_t *arrays, Py_ssize_t i) noexcept nogil:
    return (<const double *> (arrays[2] + i * arrays[3]))[0]


def spread(list entries, double[:, ::1] rows):
    """Write the same rows as `weave` does, with all their zeros."""
    cdef uintptr_t[:, ::1] arrays = addresses(entries, rows.shape[0])
    cdef Py_ssize_t band, i, k, first, stop
    with nogil:
        for band in range((rows.shape[0] + BAND - 1) // BAND):
            first, stop = band * BAND, min((band + 1) * BAND, rows.shape[0])
            memset(&rows[first, 0], 0, (stop - first) * rows.shape[1] * sizeof(double))
            for k in range(arrays.shape[0]):
                for i in range(first, stop):
                    rows[i, column_at(&arrays[k, 0], i)] += value_at(&arrays[k, 0], i)


def weave(list entries, int32_t[::1] indices, double[::1] data, int64_t[::1] starts):
    """Write CSR rows, of which row i has ``values[i]`` in ``columns[i]``, for each such pair of `entries`.

    The first row begins at ``starts[0]``, and the caller vouches for the room. Zeros are left out, and
    entries that share a cell are added up.
    """
    cdef Py_ssize_t i, k, n_rows = starts.shape[0] - 1
    cdef uintptr_t[:, ::1] arrays = addresses(entries, n_rows)
    cdef int64_t[::1] last_row = np.full(FILTER_SIZE, -1, np.int64)
    cdef int64_t twin, end = starts[0]
    cdef int32_t column, highest
    cdef double value
    with nogil:
        for i in range(n_rows):
            highest = -1
            for k in range(arrays.shape[0]):
                column, value = column_at(&arrays[k, 0], i), value_at(&arrays[k, 0], i)
                if last_row[column & (FILTER_SIZE - 1)] == i and column <= highest and value != 0:
                    twin = starts[i]
                    while twin < end and indices[twin] != column:
                        twin += 1
                    if twin < end:
                        data[twin] += value
                        continue
                last_row[column & (FILTER_SIZE - 1)] = i
                highest = max(highest, column)
                indices[end] = column
                data[end] = value
                end += 1 if value != 0 else 0  # compiled without a branch, which gaps would mislead
            starts[i + 1] = end


def drop_ones(int32_t[::1] indices, double[::1] data, const int64_t[::1] starts):
    """Move each CSR row's entries of 1 to its end, and close up `data` without them.

    Returns where each row's values then start.
    """
    cdef int64_t[::1] value_starts = np.zeros(starts.shape[0], np.int64)
    cdef int32_t[::1] ones = np.empty(np.diff(starts).max(initial=0) + 1, np.int32)
    cdef int64_t i, t, n_ones, n_values = 0
    cdef int32_t column
    cdef double value
    with nogil:
        for i in range(starts.shape[0] - 1):
            n_ones = 0
            for t in range(starts[i], starts[i + 1]):
                column = indices[t]
                value = data[t]
                # Both lists get every entry, and one keeps it, so there is no branch.
                indices[t - n_ones] = column
                data[n_values] = value
                ones[n_ones] = column
                n_values += 1 if value != 1 else 0
                n_ones += 1 if value == 1 else 0
            memcpy(&indices[0] + starts[i + 1] - n_ones, &ones[0], n_ones * sizeof(int32_t))
            value_starts[i + 1] = n_values
    return np.asarray(value_starts)
