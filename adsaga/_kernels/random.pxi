# Random numbers, and the order in which a worker visits its rows.

import numpy as np

from libc.stdint cimport uint64_t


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

    With `priorities`, one for each row of the shard, a pass visits each row in proportion to its priority
    at the start of that pass, mixed with a uniform share so that no row is forgotten.
    """

    cdef readonly Py_ssize_t start, stop
    cdef uint64_t state
    cdef bint reshuffles
    cdef Py_ssize_t position
    cdef Py_ssize_t[::1] order
    cdef const float[::1] priorities
    cdef double uniform_share

    def __init__(
        self, Py_ssize_t start, Py_ssize_t stop, uint64_t seed, bint reshuffles,
        const float[::1] priorities=None, double uniform_share=1.0,
    ):
        self.start, self.stop, self.state, self.reshuffles = start, stop, seed, reshuffles
        self.priorities, self.uniform_share = priorities, uniform_share
        if reshuffles:
            self.order = np.arange(start, stop, dtype=np.intp)

    cdef void fill(self, Py_ssize_t *rows, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t t, other, size = self.stop - self.start
        if not self.reshuffles:
            for t in range(count):
                rows[t] = self.start + next_below(&self.state, size)
            return
        for t in range(count):  # Fisher-Yates, one draw at a time
            if self.position == size:
                self.position = 0
                if self.priorities is not None:
                    self.plan_pass()
            other = self.position + next_below(&self.state, size - self.position)
            rows[t] = self.order[other]
            self.order[other] = self.order[self.position]
            self.order[self.position] = rows[t]
            self.position += 1

    cdef void plan_pass(self) noexcept nogil:
        """Systematic sampling: each row gets its expected number of visits, rounded up or down."""
        cdef Py_ssize_t i, filled = 0, size = self.stop - self.start
        cdef double total = 0, due = next_uniform(&self.state), base = 1, scale = 0
        for i in range(self.start, self.stop):
            total += self.priorities[i]
        if total > 0:
            base, scale = self.uniform_share, (1 - self.uniform_share) * size / total
        for i in range(self.start, self.stop):
            due += base + scale * self.priorities[i]
            while filled + 1 <= due and filled < size:
                self.order[filled] = i
                filled += 1

    def draw(self, Py_ssize_t count):
        cdef Py_ssize_t[::1] rows = np.empty(count, np.intp)
        self.fill(&rows[0], count)
        return rows.base
