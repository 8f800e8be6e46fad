# The proximal step of an L1 penalty in a Hessian's metric: a small lasso, solved exactly by pivoting.

import numpy as np

from libc.math cimport fabs


cdef class LassoBlock(HessianBlock):
    """`matrix` is the Hessian H swept on the `free` coordinates F (Goodnight's operator).

    Its FF part is -inv(H_FF), and its other rows of F hold H_NF inv(H_FF). So one product gives both the
    move of the free coordinates and its effect on the others, and a coordinate joins or leaves in one pivot.
    """

    cdef const double[::1] thresholds
    cdef unsigned char[::1] free
    cdef double[::1] point, residual, signs
    cdef double least_pivot

    def __init__(
        self, places, scales, matrix, unsigned char[::1] free, const double[::1] thresholds,
        double least_pivot,
    ):
        HessianBlock.__init__(self, places, scales, matrix)
        self.free, self.thresholds, self.least_pivot = free, thresholds, least_pivot
        self.point, self.residual, self.signs = np.zeros((3, len(places)))

    cdef void descend(self, double *x, const double *gradient, double step) noexcept nogil:
        cdef Py_ssize_t t, size = self.places.shape[0]
        for t in range(size):
            self.point[t] = x[self.places[t]] / self.scales[t]
            self.residual[t] = step * self.scales[t] * gradient[self.places[t]]
            if self.point[t] != 0:
                self.signs[t] = 1 if self.point[t] > 0 else -1
                if not self.free[t]:
                    self.pivot(t)
            elif self.free[t]:
                self.signs[t] = -1 if self.residual[t] > 0 else 1
        # Every round descends, so stopping early is safe; and Ctrl-C must not wait long.
        for _ in range(min(4 * size, 1_000_000_000 // (size * size)) + 20):
            t = self.move_free(step)
            if t < 0:
                t = self.worst_held(step)
                if t < 0:
                    break
                self.signs[t] = -1 if self.residual[t] > 0 else 1
            self.pivot(t)
        for t in range(size):
            x[self.places[t]] = self.point[t] * self.scales[t]

    cdef Py_ssize_t move_free(self, double step) noexcept nogil:
        """Go towards the minimum over the free coordinates. Returns one that stops at zero, or -1."""
        cdef Py_ssize_t t, blocking = -1, size = self.places.shape[0]
        cdef double fraction = 1, slope
        self.work[:] = 0
        for t in range(size):
            if self.free[t]:
                slope = self.residual[t] + step * self.thresholds[t] * self.signs[t]
                if slope != 0:
                    vector_add(&self.matrix[t, 0], slope, &self.work[0], size)
        for t in range(size):
            if self.free[t] and self.thresholds[t] > 0:
                if self.signs[t] * (self.point[t] + fraction * self.work[t]) < 0:
                    blocking, fraction = t, max(-self.point[t] / self.work[t], 0.0)
        for t in range(size):
            if self.free[t]:
                self.point[t] += fraction * self.work[t]
                slope = step * self.thresholds[t] * self.signs[t]
                self.residual[t] = (1 - fraction) * self.residual[t] - fraction * slope
            else:
                self.residual[t] -= fraction * self.work[t]
        if blocking >= 0:
            self.point[blocking] = 0
        return blocking

    cdef Py_ssize_t worst_held(self, double step) noexcept nogil:
        """The coordinate at zero that most wants to leave it, or -1."""
        cdef Py_ssize_t t, worst = -1
        cdef double excess, largest = 0
        for t in range(self.places.shape[0]):
            # The slack keeps rounding from swapping two equal columns for ever.
            excess = fabs(self.residual[t]) - step * self.thresholds[t] * (1 + 1e-11)
            if not self.free[t] and excess > largest:
                worst, largest = t, excess
        return worst

    cdef void pivot(self, Py_ssize_t p) noexcept nogil:
        cdef Py_ssize_t t, size = self.places.shape[0]
        cdef double side = -1 if self.free[p] else 1
        cdef double inverse = side / max(side * self.matrix[p, p], self.least_pivot)
        for t in range(size):
            if t != p:
                vector_add(&self.matrix[p, 0], -inverse * self.matrix[p, t], &self.matrix[t, 0], size)
        for t in range(size):
            self.matrix[p, t] *= side * inverse
            self.matrix[t, p] = self.matrix[p, t]
        self.matrix[p, p] = -inverse
        self.free[p] = not self.free[p]


def sweep_coordinates(
    const double[:, ::1] hessian, const double[::1] thresholds, double[::1] point, double[::1] residual,
    Py_ssize_t n_sweeps,
):
    """Coordinate descent on the same lasso, in place: a cheap guess that saves most of the pivots."""
    cdef Py_ssize_t t, size = point.shape[0]
    cdef double moved
    with nogil:
        for _ in range(n_sweeps):
            for t in range(size):
                moved = shrink(point[t] - residual[t] / hessian[t, t], thresholds[t] / hessian[t, t])
                if moved != point[t]:
                    vector_add(&hessian[t, 0], moved - point[t], &residual[0], size)
                    point[t] = moved
