# Metrics: how a direction and the penalty become a move of x. The first `n_penalised` numbers of x are
# coefficients, and the rest are intercepts.

import numpy as np

from cpython.ref cimport PyObject
from libc.math cimport fabs, sqrt
from libc.stdint cimport intptr_t
from scipy.linalg.cython_blas cimport sgemv
from scipy.linalg.cython_lapack cimport strtri

cdef enum:
    PANEL = 16  # rows of an inverse that are taken together


cdef class Metric:
    cdef Py_ssize_t size

    cdef void descend(self, double *x, const double *direction, double step) noexcept nogil:
        """Move x to the minimum of direction . y + penalty(y) + |y - x|^2 / (2 step), in this metric."""

    def moved(self, x, direction, double step=1.0):
        """Where one step leads from x."""
        result = np.array(x, float, order="C")
        cdef double[::1] flat = result.reshape(-1)
        cdef const double[::1] flat_direction = direction.reshape(-1)
        with nogil:
            self.descend(&flat[0], &flat_direction[0], step)
        return result


cdef class DiagonalMetric(Metric):
    """The proximal step, times `scales` if given. Outer loops add pull |x - anchor|^2 / 2, unscaled.

    Given `by_row`, l1 and l2 are not used.
    """

    cdef const double[::1] scales
    cdef const double[:, ::1] by_row
    cdef const ColumnPenalty *penalties
    cdef double[::1] anchor
    cdef Py_ssize_t n_penalised
    cdef double l1, l2, pull

    def __init__(
        self, Py_ssize_t size, Py_ssize_t n_penalised, double l1, double l2, const double[::1] scales=None,
        const double[:, ::1] by_row=None,
    ):
        self.size, self.n_penalised, self.l1, self.l2, self.scales = size, n_penalised, l1, l2, scales
        self.by_row, self.penalties = by_row, column_penalties(by_row)

    def tether(self, anchor, double pull):
        self.anchor, self.pull = np.array(anchor, float).reshape(self.size), pull

    cdef void descend(self, double *x, const double *direction, double step) noexcept nogil:
        cdef Py_ssize_t t
        if self.pull != 0:
            for t in range(self.size):
                x[t] += step * self.pull * self.anchor[t] * (1 if self.scales is None else self.scales[t])
        if self.penalties != NULL:
            self.descend_by_column(x, direction, step)
        else:
            self.descend_part(x, direction, step, 0, self.n_penalised, self.l1, self.l2)
            self.descend_part(x, direction, step, self.n_penalised, self.size, 0, 0)

    cdef void descend_by_column(self, double *x, const double *direction, double step) noexcept nogil:
        cdef Py_ssize_t column, t, width = self.size - self.n_penalised
        cdef const ColumnPenalty *penalty
        cdef double length, moved
        for column in range(self.by_row.shape[0]):
            penalty = self.penalties + column
            for t in range(column * width, (column + 1) * width):
                length = step if self.scales is None else step * self.scales[t]
                moved = shrink(x[t] - length * direction[t], length * penalty.threshold)
                moved /= 1 + length * (penalty.curvature + self.pull)
                x[t] = clamp(moved, penalty.lower, penalty.upper)

    cdef void descend_part(
        self, double *x, const double *direction, double step,
        Py_ssize_t start, Py_ssize_t stop, double l1, double l2,
    ) noexcept nogil:
        cdef Py_ssize_t t
        cdef double length, decay = 1 / (1 + step * (l2 + self.pull))
        if self.scales is None:
            simd.prox(direction + start, stop - start, step, step * l1, decay, x + start)
        else:
            for t in range(start, stop):
                length = step * self.scales[t]
                x[t] = shrink(x[t] - length * direction[t], length * l1) / (1 + length * (l2 + self.pull))


cdef class NewtonMetric(Metric):
    """A Hessian's metric: each active set finds the step for its own block, with kinks and bounds."""

    cdef list active_sets
    cdef intptr_t[::1] addresses
    cdef PenaltyTable penalty

    def __init__(self, Py_ssize_t size, list active_sets, PenaltyTable penalty):
        self.size, self.active_sets, self.penalty = size, active_sets, penalty
        self.addresses = np.array([<intptr_t> <PyObject *> each for each in active_sets], np.intp)

    cdef void descend(self, double *x, const double *direction, double step) noexcept nogil:
        cdef Py_ssize_t b
        for b in range(self.addresses.shape[0]):
            (<ActiveSet> <PyObject *> self.addresses[b]).step(x, direction, self.penalty, step, 0, x, NULL)


cdef class InverseMetric(Metric):
    """The same for a smooth penalty, by the inverses, in float32, of factors that have all coordinates.

    With R'R = H, a step is the sum of w (w . direction) over the columns w of R's inverse. That reads each
    number once, where two triangular solves would read it twice, and at twice the size.
    """

    cdef float[:, :, ::1] inverses  # for each block, the columns as rows, for a Hessian with a unit diagonal
    cdef double[:, ::1] scales, curvatures
    cdef Py_ssize_t[:, ::1] places
    cdef double[::1] gradient
    cdef float[::1] rounded, move

    def __init__(self, Py_ssize_t size, list active_sets, PenaltyTable penalty):
        cdef Py_ssize_t count = (<ActiveSet> active_sets[0]).size
        self.size = size
        self.inverses = np.zeros((len(active_sets), count, count), np.float32)
        self.scales, self.curvatures = np.empty((2, len(active_sets), count))
        self.places = np.empty((len(active_sets), count), np.intp)
        self.gradient = np.empty(count)
        self.rounded, self.move = np.empty((2, count), np.float32)
        for block, active_set in enumerate(active_sets):
            self.invert(block, active_set, penalty)

    cdef invert(self, Py_ssize_t block, ActiveSet active_set, PenaltyTable penalty):
        cdef Factor factor = active_set.factor
        cdef int i, j, panel, top, failed, count = factor.count
        cdef float[:, ::1] inverse = self.inverses[block]
        cdef Py_ssize_t column
        with nogil:
            for i in range(count):
                self.places[block, i] = active_set.places[factor.order[i]]
                self.scales[block, i] = 1 / sqrt(factor.diagonal[factor.order[i]])
                column = self.places[block, i] // active_set.width
                self.curvatures[block, i] = penalty.at(column, active_set.n_model_rows).curvature
            for panel in range((count + PANEL - 1) // PANEL):
                top = panel * PANEL
                for j in range(top, count):
                    for i in range(top, min(top + PANEL, j + 1)):
                        inverse[j, i] = factor.upper[i, j] * self.scales[block, j]
            strtri("U", "N", &count, &inverse[0, 0], &count, &failed)

    cdef void descend(self, double *x, const double *direction, double step) noexcept nogil:
        cdef Py_ssize_t block, t, place
        cdef double largest
        for block in range(self.inverses.shape[0]):
            largest = 1e-300  # taken out, since float32 has little range
            for t in range(self.gradient.shape[0]):
                place = self.places[block, t]
                self.gradient[t] = direction[place] + self.curvatures[block, t] * x[place]
                self.gradient[t] *= self.scales[block, t]
                largest = max(largest, fabs(self.gradient[t]))
            for t in range(self.gradient.shape[0]):
                self.rounded[t] = self.gradient[t] / largest
            self.multiply(block)
            for t in range(self.gradient.shape[0]):
                x[self.places[block, t]] -= step * largest * self.scales[block, t] * self.move[t]

    cdef void multiply(self, Py_ssize_t block) noexcept nogil:
        """From `rounded` to `move`, in panels that stay in cache between their two products."""
        cdef int n_rows, length, top = 0, unit = 1, count = self.move.shape[0]
        cdef float one = 1, zero = 0
        cdef float shares[PANEL]
        cdef float *panel
        self.move[:] = 0
        while top < count:
            panel = &self.inverses[block, top, 0]
            n_rows = min(count - top, <int> PANEL)
            length = top + n_rows
            sgemv("T", &length, &n_rows, &one, panel, &count, &self.rounded[0], &unit, &zero, shares, &unit)
            sgemv("N", &length, &n_rows, &one, panel, &count, shares, &unit, &one, &self.move[0], &unit)
            top = length


cdef class PooledMetric(Metric):
    """Takes every `count` steps as one: along their mean direction, and as long as all together.

    A step in a large Hessian's metric costs more than many short messages do.
    """

    cdef public Metric metric
    cdef Py_ssize_t count, n_pooled
    cdef double length
    cdef double[::1] pooled

    def __init__(self, Py_ssize_t size, Py_ssize_t count):
        self.size, self.count = size, count
        self.pooled = np.zeros(self.size)

    cdef void descend(self, double *x, const double *direction, double step) noexcept nogil:
        if step > 0:
            self.length += step
            simd.blend(1 - step / self.length, &self.pooled[0], step / self.length, direction, self.size)
            self.n_pooled += 1
        if self.n_pooled >= self.count:
            self.metric.descend(x, &self.pooled[0], self.length)
            self.n_pooled = 0
            self.length = 0
