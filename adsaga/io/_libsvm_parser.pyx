"""Parses lines of LIBSVM text, `label index:value index:value ...`, into the arrays of a CSR matrix."""

from libc.math cimport NAN
from libc.stdint cimport int32_t

import numpy as np

include "_decimal.pxi"


class ParseError(Exception):
    """Its arguments are the kind of fault, and the offset in the text of the word that has it."""


cdef inline bint ends_word(char character) noexcept nogil:
    return character in b" \t\r\n#"


cdef inline const char* skip_blanks(const char* p) noexcept nogil:
    while p[0] in b" \t":
        p += 1
    return p


cdef inline const char* skip_query_id(const char* p) noexcept nogil:
    if p[0] == c'q' and p[1] == c'i' and p[2] == c'd' and p[3] == c':':
        while not ends_word(p[0]):
            p += 1
    return skip_blanks(p)


cdef class Parser:
    """Collects rows from blocks of text. Indices are kept as they are written."""

    cdef object arrays  # labels, row starts, indices and values; the pointers below point into them
    cdef double* labels
    cdef int64_t* row_starts
    cdef int32_t* indices
    cdef double* values
    cdef int64_t n_rows, n_entries, n_bytes, expected_bytes
    cdef int64_t min_index, max_index
    cdef bint needs_labels
    cdef const char* fault
    cdef const char* faulty_word

    def __init__(self, int32_t min_index, int32_t max_index, bint needs_labels, int64_t expected_bytes):
        self.min_index, self.max_index, self.needs_labels = min_index, max_index, needs_labels
        self.expected_bytes = expected_bytes
        self.arrays = [np.empty(1), np.zeros(1, np.int64), np.empty(1, np.int32), np.empty(1)]

    def feed(self, bytes text not None):
        """Add the rows of some whole lines."""
        if not text.endswith((b"\n", b"\r")):  # every scan below stops at a line end, and only there
            raise ValueError("the text must end with a line end")
        self.make_room(len(text) // 2 + 1, len(text) // 4 + 1)  # a row takes 2 bytes or more, an entry 4
        cdef const char* start = text
        cdef const char* end = start + len(text)
        cdef const char* p = start
        with nogil:
            while p != NULL and p < end:
                p = self.parse_line(p)
        if p == NULL:
            raise ParseError(self.fault.decode(), self.faulty_word - start)
        self.n_bytes += len(text)

    def finish(self):
        """Give up the labels, row starts, indices and values. A row without a label has NaN."""
        for array, used in zip(self.arrays, self.used()):
            array.resize(used, refcheck=False)
        arrays, self.arrays = self.arrays, None
        return tuple(arrays)

    cdef used(self):
        return self.n_rows, self.n_rows + 1, self.n_entries, self.n_entries

    cdef make_room(self, int64_t n_rows, int64_t n_entries):
        # Memory costs nothing until it is written, so aim past the size that the text so far predicts.
        # A new array, unlike a resized one, gets huge pages: they fill sooner, and suit a solver too.
        growth = max(2, 1.25 * self.expected_bytes / max(self.n_bytes, 2**16))
        for k, (used, more) in enumerate(zip(self.used(), (n_rows, n_rows, n_entries, n_entries))):
            if len(self.arrays[k]) < used + more:
                larger = np.empty(int(used * growth) + more, self.arrays[k].dtype)
                larger[:used] = self.arrays[k][:used]
                self.arrays[k] = larger
        cdef double[::1] labels = self.arrays[0], values = self.arrays[3]
        cdef int64_t[::1] row_starts = self.arrays[1]
        cdef int32_t[::1] indices = self.arrays[2]
        self.labels, self.row_starts = &labels[0], &row_starts[0]
        self.indices, self.values = &indices[0], &values[0]

    cdef const char* fail(self, const char* fault, const char* word) noexcept nogil:
        self.fault, self.faulty_word = fault, word
        return NULL

    cdef const char* parse_line(self, const char* p) noexcept nogil:
        """Each of these methods returns the end of what it has read, or NULL after a fault."""
        p = skip_blanks(p)
        if p[0] not in b"\r\n#":
            p = self.parse_label(p)
            if p != NULL:
                p = self.parse_entries(skip_query_id(skip_blanks(p)))
            if p == NULL:
                return NULL
            self.n_rows += 1
            self.row_starts[self.n_rows] = self.n_entries
        while p[0] not in b"\r\n":
            p += 1
        return p + 1

    cdef const char* parse_label(self, const char* word) noexcept nogil:
        cdef const char* p = parse_number(word, &self.labels[self.n_rows])
        if p != NULL and ends_word(p[0]):
            return p
        if p == NULL or p[0] != c':':
            return self.fail("label", word)
        if self.needs_labels:
            return self.fail("no label", word)
        self.labels[self.n_rows] = NAN
        return word

    cdef const char* parse_entries(self, const char* p) noexcept nogil:
        cdef int32_t* indices = self.indices + self.n_entries
        cdef double* values = self.values + self.n_entries
        cdef int64_t min_index = self.min_index, max_index = self.max_index
        cdef int64_t count = 0, index
        cdef const char* word
        while p[0] not in b"\r\n#":
            word = p
            index = 0
            while is_digit(p[0]) and index <= max_index:
                index = 10 * index + (p[0] - c'0')
                p += 1
            if index > max_index:
                return self.fail("large index", word)
            if p == word or p[0] != c':':
                return self.fail("pair", word)
            if index < min_index:
                return self.fail("small index", word)
            p = parse_number(p + 1, &values[count])
            if p == NULL or not ends_word(p[0]):
                return self.fail("value", word)
            indices[count] = <int32_t>index
            count += 1
            p = skip_blanks(p)
        self.n_entries += count
        return p
