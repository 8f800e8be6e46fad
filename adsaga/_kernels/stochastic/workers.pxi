# Workers: each receives the server's state, visits a block of its rows, and leaves a message.

import numpy as np

from libc.string cimport memcpy, memset


cdef unshared(Py_ssize_t size, dtype=float):
    """Zeros on cache lines of their own, since a line that two threads write to would bounce between them."""
    return np.zeros(size + 64, dtype)[32:32 + size]


cdef class Worker:
    """The message is the sum, over the block's rows, of the new gradient less the table's."""

    cdef readonly Py_ssize_t size, block, n_drawn
    cdef double[::1] h
    cdef Py_ssize_t[::1] drawn
    cdef Sampler sampler
    cdef bint informed

    def __init__(self, Py_ssize_t size, Sampler sampler, Py_ssize_t block):
        self.size, self.sampler, self.block = size, sampler, block
        self.h = unshared(size)
        self.drawn = unshared(block, np.intp)

    @property
    def message(self):
        return self.h.base

    cdef void read(self, const double *state) noexcept nogil:
        """Take in the server's reply, and set `informed`."""

    cdef void draw(self) noexcept nogil:
        self.n_drawn = self.block
        self.sampler.fill(&self.drawn[0], self.block)

    cdef int visit(self) except -1 nogil:
        """Write the message for the rows drawn."""
        return 0

    cdef void commit(self) noexcept nogil:
        """Where the table is shared: rewrite the message against the table as it is now, and store it."""

    def begin_next(self, double share):
        """Where it can, step on this share of the next block before that one's state has come."""

    def flush(self):
        """Where it shares the server's memory: hand in what its messages have held back, and catch up."""

    cdef int work(self, Py_ssize_t replayed_row) except -1 nogil:
        """Compute the next message, on a random block unless a row is given. The paper's first is empty."""
        if not self.informed:
            return 0
        if replayed_row < 0:
            self.draw()
        else:
            self.n_drawn, self.drawn[0] = 1, replayed_row
        return self.visit()

    def receive(self, const double[::1] state):
        if state.shape[0] != self.size:
            raise ValueError(f"a state of {state.shape[0]} numbers does not fit")
        with nogil:
            self.read(&state[0])

    def compute(self):
        """Write `message`, and return the number of rows in it."""
        with nogil:
            self.work(-1)
        return self.n_drawn


cdef class BlockWorker(Worker):
    """Evaluates a whole block at the x that it received.

    Without `remembers` the table is never written, which makes the message SGD's. With `shares` it is
    written by `commit`, when the message is handled.
    """

    cdef Table table
    cdef Batch batch
    cdef bint remembers, shares
    cdef double[::1] x
    cdef double[:, ::1] scales, slopes

    def __init__(self, Table table, Sampler sampler, Py_ssize_t block, bint remembers, bint shares):
        Worker.__init__(self, (table.matrix.n_columns + 1) * table.width, sampler, block)
        self.table, self.remembers, self.shares = table, remembers, shares
        self.batch = Batch(table.matrix, table.width, table.bias, block)
        self.x = np.empty(self.size)
        self.scales = np.empty((self.batch.capacity, table.width))
        self.slopes = np.empty((block if shares else self.batch.capacity, table.width))

    cdef void read(self, const double *state) noexcept nogil:
        memcpy(&self.x[0], state, self.size * sizeof(double))
        self.informed = True

    cdef int visit(self) except -1 nogil:
        cdef double targets[MAX_BATCH]
        cdef double *slopes
        cdef Py_ssize_t slot, first = 0
        memset(&self.h[0], 0, self.size * sizeof(double))
        while first < self.n_drawn:
            for slot in range(min(self.batch.capacity, self.n_drawn - first)):
                self.table.prefetch_visit(&self.drawn[0], first + slot, self.n_drawn)
                self.batch.load(slot, self.drawn[first + slot])
                self.batch.multiply_row(slot, &self.x[0], &self.scales[0, 0])
                self.table.add_offset(self.drawn[first + slot], &self.scales[slot, 0])
                targets[slot] = self.table.targets[self.drawn[first + slot]]
            self.batch.finish_multiply(&self.x[0], &self.scales[0, 0])
            slopes = &self.slopes[first if self.shares else 0, 0]
            self.table.loss.evaluate(&self.scales[0, 0], targets, self.batch.count, slopes, NULL)
            self.add_changes(&self.drawn[first], slopes, self.remembers and not self.shares)
            first += self.batch.count
        return 0

    cdef void commit(self) noexcept nogil:
        cdef Py_ssize_t slot, first = 0
        memset(&self.h[0], 0, self.size * sizeof(double))
        while first < self.n_drawn:
            for slot in range(min(self.batch.capacity, self.n_drawn - first)):
                self.batch.load(slot, self.drawn[first + slot])
            self.add_changes(&self.drawn[first], &self.slopes[first, 0], self.remembers)
            first += self.batch.count

    cdef void add_changes(self, const Py_ssize_t *rows, const double *slopes, bint stores) noexcept nogil:
        cdef Py_ssize_t slot, k, width = self.table.width
        cdef double *entry
        for slot in range(self.batch.count):
            entry = &self.table.entries[rows[slot], 0]
            for k in range(width):
                self.scales[slot, k] = self.table.weights[rows[slot]] * (slopes[slot * width + k] - entry[k])
                if stores:
                    entry[k] = slopes[slot * width + k]
        self.batch.accumulate(&self.scales[0, 0], &self.h[0])
