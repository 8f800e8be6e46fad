# Half the Tweedie deviance under a log link, from Poisson's (power 1) to the gamma's (power 2).
#
# With up = 2 - power and down = power - 1, the slope at a margin z is exp(up z) - y exp(-down z): a rising
# term less a falling one. Both are y^up at z = log y, where the loss is zero.

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, expm1, fabs, log, log1p

# Neither term grows past the exponential of this, which is beyond any loss that a fit accepts, and whose
# square is still finite.
cdef double LARGEST_EXPONENT = 280


cdef struct TweediePoint:
    double loss, slope, curvature


cdef inline double growth(double level, double log_level, double exponent) noexcept nogil:
    """level * (exp(exponent) - 1)."""
    return level * expm1(exponent) if fabs(exponent) < 0.5 else exp(log_level + exponent) - level


cdef inline double distance_to_slope(double slope, double up, double down, double guess) noexcept nogil:
    """The r at which exp(up r) - exp(-down r) is a slope that is not negative."""
    cdef double least, r, fall, move
    if up == 0:  # a slope of 1 is reached only at infinity
        return -log(max(1 - slope, DBL_EPSILON))
    least = log1p(slope)
    if down == 0:
        return least
    # up r - log(slope + fall) is concave and rises, so after one step Newton's method climbs to its root.
    r = max(guess, least)
    for _ in range(MAX_NEWTON_STEPS):
        fall = exp(-down * r)
        move = (log(slope + fall) - up * r) / (up + down * fall / (slope + fall))
        r = max(r + move, least)
        if fabs(move) < 1e-6:  # the next would be its square
            break
    return r


@cython.final
cdef class TweedieKernel(LossKernel):
    cdef double up, down

    def __init__(self, double power):
        self.width, self.up, self.down = 1, 2 - power, power - 1

    cdef inline TweediePoint at(self, double margin, double target) noexcept nogil:
        cdef double up = self.up, down = self.down, log_target, level, rise = 0, fall = 0
        if up * margin > LARGEST_EXPONENT:
            margin = LARGEST_EXPONENT / up
        if target == 0:
            rise = exp(up * margin)
            return TweediePoint(rise / up, rise, up * rise)
        log_target = log(target)
        if log_target - down * margin > LARGEST_EXPONENT:
            margin = (log_target - LARGEST_EXPONENT) / down
        level = target if down == 0 else 1 if up == 0 else exp(up * log_target)
        margin -= log_target
        if up:
            rise = growth(level, up * log_target, up * margin)
        if down:
            fall = growth(level, up * log_target, -down * margin)
        return TweediePoint(
            (rise / up if up else level * margin) + (fall / down if down else -level * margin),
            rise - fall,
            max(up * (level + rise) + down * (level + fall), DBL_EPSILON * level),
        )

    cdef inline double margin_of(self, double slope, double target, double guess) noexcept nogil:
        """Where the loss has this slope."""
        cdef double log_target
        if target == 0:
            return log(max(slope, 1e-300)) / self.up
        log_target = log(target)
        slope /= target if self.down == 0 else exp(self.up * log_target)
        if slope >= 0:
            return log_target + distance_to_slope(min(slope, 1e300), self.up, self.down, guess - log_target)
        return log_target - distance_to_slope(min(-slope, 1e300), self.down, self.up, log_target - guess)

    cdef void evaluate(
        self, const double *margins, const double *targets, Py_ssize_t count, double *slopes, double *losses
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef TweediePoint point
        for i in range(count):
            point = self.at(margins[i], targets[i])
            slopes[i] = point.slope
            if losses != NULL:
                losses[i] = point.loss

    cdef double settle(
        self, double *margins, double target, const double *entry, double reach, double *slopes
    ) noexcept nogil:
        cdef double start = margins[0], margin = start, move
        cdef TweediePoint point
        for _ in range(MAX_NEWTON_STEPS):
            point = self.at(margin, target)
            move = (start - margin - reach * (point.slope - entry[0])) / (1 + reach * point.curvature)
            if fabs(move) < MARGIN_TOLERANCE:
                slopes[0] = point.slope + point.curvature * move
                return point.curvature
            # As for the logistic loss, curvature changes by at most e^distance.
            margin += move * log1p(fabs(move)) / fabs(move)
        slopes[0] = entry[0] + (start - margin) / reach  # the part of the step that leads this far
        return 1 / reach

    def margins(self, const double[:] slopes, const double[:] targets, const double[:] guesses=None):
        """Where the loss has these slopes."""
        cdef double[::1] margins = np.empty(slopes.shape[0])
        cdef Py_ssize_t i
        cdef double guess
        with nogil:
            for i in range(slopes.shape[0]):
                guess = guesses[i] if guesses is not None else -INFINITY if slopes[i] >= 0 else INFINITY
                margins[i] = self.margin_of(slopes[i], targets[i], guess)
        return margins.base

    def losses_and_curvatures(self, const double[:] margins, const double[:] targets):
        cdef double[:, ::1] both = np.empty((2, margins.shape[0]))
        cdef Py_ssize_t i
        cdef TweediePoint point
        with nogil:
            for i in range(margins.shape[0]):
                point = self.at(margins[i], targets[i])
                both[0, i], both[1, i] = point.loss, point.curvature
        return both.base
