# Random numbers, and the order in which a worker visits its rows.

import numpy as np

from libc.math cimport isfinite
from libc.stdint cimport uint64_t

cdef double UNIFORM_SHARE = 0.4


cdef inline uint64_t next_bits(uint64_t *state) noexcept nogil:
    """SplitMix64 (Steele, Lea and Flood)."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t bits = state[0]
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)


cdef inline double next_uniform(uint64_t *state) noexcept nogil:
    """In [0, 1)."""
    return <double> <Py_ssize_t> (next_bits(state) >> 11) * (1.0 / 9007199254740992.0)


cdef inline Py_ssize_t next_below(uint64_t *state, Py_ssize_t bound) noexcept nogil:
    return <Py_ssize_t> (next_uniform(state) * bound)


@cython.final
cdef class Sampler:
    """Draws rows from start to stop: independently, or pass after pass in a new order.

    With `priorities`, one for each of these rows, a pass visits each row in proportion to its priority
    at the start of that pass, mixed with a uniform share so that no row is forgotten.
    """

    cdef readonly Py_ssize_t start, stop
    cdef uint64_t state
    cdef bint reshuffles
    cdef Py_ssize_t position, pass_length
    cdef Py_ssize_t[::1] order
    cdef const float[::1] priorities
    cdef float[::1] visits_due

    def __init__(
        self, Py_ssize_t start, Py_ssize_t stop, uint64_t seed, bint reshuffles,
        const float[::1] priorities=None,
    ):
        cdef Py_ssize_t i, size = stop - start
        self.start, self.stop, self.state, self.reshuffles = start, stop, seed, reshuffles
        self.priorities = priorities
        if priorities is not None:
            self.order, self.visits_due = np.empty(2 * size + 1, np.intp), np.empty(size, np.float32)
            for i in range(size):
                self.visits_due[i] = 0.999 * next_uniform(&self.state)
        elif reshuffles:
            self.order, self.pass_length = np.arange(start, stop, dtype=np.intp), size

    cdef void fill(self, Py_ssize_t *rows, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t t, other
        if not self.reshuffles:
            for t in range(count):
                rows[t] = self.start + next_below(&self.state, self.stop - self.start)
            return
        for t in range(count):  # Fisher-Yates, one draw at a time
            while self.position == self.pass_length:
                self.position = 0
                if self.priorities is not None:
                    self.plan_pass()
            other = self.position + next_below(&self.state, self.pass_length - self.position)
            rows[t] = self.order[other]
            self.order[other] = self.order[self.position]
            self.order[self.position] = rows[t]
            self.position += 1

    cdef void plan_pass(self) noexcept nogil:
        """Fractions of a visit carry over to the next pass, so that a row's visits come evenly."""
        cdef Py_ssize_t i, size = self.stop - self.start
        cdef double total = 0, base = 1, scale = 0, due
        for i in range(size):
            total += self.priorities[i]
        if total > 0 and isfinite(total):
            base, scale = UNIFORM_SHARE, (1 - UNIFORM_SHARE) * size / total
        self.pass_length = 0
        for i in range(size):
            due = self.visits_due[i] + base + (scale * self.priorities[i] if scale else 0)
            while due >= 1 and self.pass_length < self.order.shape[0]:
                self.order[self.pass_length] = self.start + i
                self.pass_length += 1
                due -= 1
            self.visits_due[i] = due

    def draw(self, Py_ssize_t count):
        cdef Py_ssize_t[::1] rows = np.empty(count, np.intp)
        self.fill(&rows[0], count)
        return rows.base


def draw_systematically(const double[::1] scores, double per_score, double offset):
    """Rows drawn with the chances min(per_score * scores, 1), evenly along the list; and those chances."""
    cdef Py_ssize_t[::1] rows = np.empty(scores.shape[0] + 1, np.intp)
    cdef double[::1] chances = np.empty(scores.shape[0] + 1)
    cdef Py_ssize_t i, count = 0
    cdef double due = offset
    with nogil:
        for i in range(scores.shape[0]):
            rows[count], chances[count] = i, min(per_score * scores[i], 1.0)
            due += chances[count]
            count += due >= count + 1
    return rows.base[:count].copy(), chances.base[:count]
