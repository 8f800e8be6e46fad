# Changes in 8 bits, with error feedback (Seide et al., "1-bit stochastic gradient descent and its application
# to data-parallel distributed training of speech DNNs", 2014).
#
# Both ends of a link keep `agreed`, the sum of all that has passed on it in either direction. A sender rounds
# the difference between its own values and `agreed`, so what one message rounds away is part of the next.

import numpy as np

from libc.stdint cimport int32_t
from libc.string cimport memset


def pack_changes(const double[::1] values, double[::1] agreed):
    """The bytes of values - agreed, rounded. What they stand for is added to `agreed`."""
    cdef Py_ssize_t count = values.shape[0]
    packed = np.empty((count + GROUP_SIZE - 1) // GROUP_SIZE * sizeof(ChangeGroup), np.uint8)
    cdef unsigned char[::1] raw = packed
    with nogil:
        simd.round_changes(&values[0], &agreed[0], count, <ChangeGroup *> &raw[0])
    return packed


def add_changes(const unsigned char[::1] packed, double[::1] values, double[::1] agreed, double[::1] tally):
    """Add packed changes to all three."""
    cdef double *vectors[3]
    vectors[:] = [&values[0], &agreed[0], &tally[0]]
    with nogil:
        simd.add_changes(<const ChangeGroup *> &packed[0], values.shape[0], vectors, 3)


def serve_changes(
    const unsigned char[::1] packed, double[:, ::1] totals, const int32_t[::1] rows, double[::1] agreed
):
    """Add packed changes to totals[rows], and return the packed changes that others have made there."""
    cdef Py_ssize_t t, k, n_rows, first = 0, width = totals.shape[1]
    reply = np.empty(packed.shape[0], np.uint8)
    cdef unsigned char[::1] raw = reply
    cdef const ChangeGroup *groups = <const ChangeGroup *> &packed[0]
    cdef ChangeGroup *replies = <ChangeGroup *> &raw[0]
    cdef double[::1] values = np.empty(GROUP_SIZE * width)  # so many rows fill whole groups
    cdef double *vectors[2]
    cdef double *total
    vectors[0] = &values[0]
    with nogil:
        while first < rows.shape[0]:
            n_rows = min(rows.shape[0] - first, <Py_ssize_t> GROUP_SIZE)
            vectors[1] = &agreed[first * width]
            memset(vectors[0], 0, n_rows * width * sizeof(double))
            simd.add_changes(groups, n_rows * width, vectors, 2)
            for t in range(n_rows):
                total = &totals[rows[first + t], 0]
                if width == 1:
                    total[0] += values[t]
                    values[t] = total[0]
                    continue
                for k in range(width):
                    total[k] += values[t * width + k]
                    values[t * width + k] = total[k]
            simd.round_changes(vectors[0], vectors[1], n_rows * width, replies)
            first += n_rows
            groups += width
            replies += width
    return reply
