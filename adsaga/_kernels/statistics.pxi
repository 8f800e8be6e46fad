# Sums over rows that set-up, the preconditioner and the certificate need.

import numpy as np

from libc.stdint cimport int32_t, int64_t


cdef struct ColumnTally:
    double total
    double squares
    double count
    double last_row  # one more than the last row that stored this column


def scan_sparse(
    Matrix matrix, Py_ssize_t start, Py_ssize_t stop, const double[::1] weights, double[:, ::1] tally
):
    """Add rows to their columns' tallies. Returns whether a row stores some column twice."""
    cdef Batch batch = Batch(matrix)
    cdef Row *row
    cdef ColumnTally *column
    cdef Py_ssize_t i, t
    cdef bint repeats = False
    with nogil:
        for i in range(start, stop):
            row = batch.load(0, i)
            for t in range(row.length):
                column = <ColumnTally *> &tally[0, 0] + row.columns[t]
                column.total += weights[i] * row.values[t]
                column.squares += weights[i] * row.values[t] * row.values[t]
                column.count += 1
                repeats |= column.last_row == i + 1
                column.last_row = i + 1
    return repeats


def scan_dense(
    Matrix matrix, Py_ssize_t start, Py_ssize_t stop, const double[::1] weights,
    double[::1] totals, double[::1] squares,
):
    cdef Batch batch = Batch(matrix)
    cdef Py_ssize_t i
    with nogil:
        for i in range(start, stop):
            simd.add_moments(batch.load(0, i).values, matrix.n_columns, weights[i], &totals[0], &squares[0])


def pack_rows(
    Matrix matrix, Py_ssize_t start, Py_ssize_t stop,
    double[::1] values, int32_t[::1] columns, int64_t[::1] starts,
):
    """Append dense rows to CSR arrays. Returns False if these run out of room."""
    cdef Batch batch = Batch(matrix)
    cdef Py_ssize_t i, at, n_columns = matrix.n_columns
    cdef bint fits = True
    with nogil:
        for i in range(start, stop):
            at = starts[i]
            fits = at + n_columns <= values.shape[0]
            if not fits:
                break
            matrix.prefetch_row(min(i + 2, stop - 1))
            starts[i + 1] = at + simd.pack(batch.load(0, i).values, n_columns, &values[at], &columns[at])
    return fits


def squared_row_norms(
    Matrix matrix, Py_ssize_t start, Py_ssize_t stop, const double[::1] scales, double[::1] out
):
    """out[i] = sum over j of scales[j] * X[i, j]^2."""
    cdef Batch batch = Batch(matrix)
    cdef double[::1] squares = np.empty(batch.stride)
    cdef Row row
    cdef Py_ssize_t i, t
    with nogil:
        for i in range(start, stop):
            row = batch.load(0, i)[0]
            for t in range(row.length):
                squares[t] = row.values[t] * row.values[t]
            row.values = &squares[0]
            out[i] = simd.dot(&row, &scales[0])


def multiply(
    Matrix matrix, double bias, const Py_ssize_t[::1] rows, const double[:, ::1] x, double[:, ::1] margins
):
    """margins = X[rows] @ x, where the last row of x is the intercept."""
    cdef Batch batch = Batch(matrix, x.shape[1], bias)
    cdef Py_ssize_t first = 0, slot, count = rows.shape[0]
    with nogil:
        while first < count:
            for slot in range(min(batch.capacity, count - first)):
                matrix.prefetch_row(rows[min(first + slot + 4, count - 1)])
                batch.load(slot, rows[first + slot])
                batch.multiply_row(slot, &x[0, 0], &margins[first, 0])
            batch.finish_multiply(&x[0, 0], &margins[first, 0])
            first += batch.count


def accumulate(
    Matrix matrix, double bias, const Py_ssize_t[::1] rows, const double[:, ::1] scales, double[:, ::1] out
):
    """out += X[rows].T @ scales, where the last row of out is the intercept's."""
    cdef Batch batch = Batch(matrix, out.shape[1], bias)
    cdef Py_ssize_t first = 0, slot, count = rows.shape[0]
    with nogil:
        while first < count:
            for slot in range(min(batch.capacity, count - first)):
                batch.load(slot, rows[first + slot])
            batch.accumulate(&scales[first, 0], &out[0, 0])
            first += batch.count


cdef inline Py_ssize_t select(
    const Row *row, const int32_t[::1] positions, double *values, int32_t *places
) noexcept nogil:
    """The row's entries, then a 1 for the intercept, in the columns whose position is not negative."""
    cdef Py_ssize_t t, count = 0
    for t in range(row.length):
        values[count], places[count] = row.values[t], positions[row.columns[t] if row.columns else t]
        count += places[count] >= 0
    values[count], places[count] = 1, positions[positions.shape[0] - 1]
    return count + (places[count] >= 0)


def gather(
    Matrix matrix, const Py_ssize_t[::1] rows, const double[::1] scales,
    const int32_t[::1] positions, Py_ssize_t size,
):
    """A dense copy of scaled rows, with column j moved to positions[j], or dropped if that is negative."""
    cdef Batch batch = Batch(matrix)
    cdef double[:, ::1] block = np.zeros((rows.shape[0], size))
    cdef double[::1] values = np.empty(batch.stride + 1)
    cdef int32_t[::1] places = np.empty(batch.stride + 1, np.int32)
    cdef Py_ssize_t r, t
    with nogil:
        for r in range(rows.shape[0]):
            matrix.prefetch_row(rows[min(r + 2, rows.shape[0] - 1)])
            for t in range(select(batch.load(0, rows[r]), positions, &values[0], &places[0])):
                block[r, places[t]] = scales[r] * values[t]
    return block.base


def add_half_gram(
    Matrix matrix, const Py_ssize_t[::1] rows, const double[::1] weights,
    const int32_t[::1] positions, double[:, ::1] half,
):
    """Add to `half` what makes half + half.T the weighted Gram matrix, with columns placed as by `gather`."""
    cdef Batch batch = Batch(matrix)
    cdef double[::1] values = np.empty(batch.stride + 1)
    cdef int32_t[::1] places = np.empty(batch.stride + 1, np.int32)
    cdef Row earlier
    cdef Py_ssize_t r, t
    earlier.values, earlier.columns = &values[0], &places[0]
    with nogil:
        for r in range(rows.shape[0]):
            matrix.prefetch_row(rows[min(r + 2, rows.shape[0] - 1)])
            for t in range(select(batch.load(0, rows[r]), positions, &values[0], &places[0])):
                earlier.length = t
                simd.add(&earlier, weights[r] * values[t], &half[places[t], 0])
                half[places[t], places[t]] += 0.5 * weights[r] * values[t] * values[t]
