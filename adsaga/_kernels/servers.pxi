# The parameter server: one class for each update rule. docs/algorithms.md gives them as formulas.

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memset


@cython.final
cdef class Ledger:
    """Who has reported how often, and how late. It outlives the servers of one fit."""

    cdef readonly Py_ssize_t n_workers
    cdef readonly int64_t n_updates
    cdef public int64_t n_rows  # table entries renewed so far
    cdef readonly object updates, total_staleness
    cdef int64_t[::1] counts, lateness, informed_at
    cdef int64_t n_steps, fewest, n_with_fewest
    cdef const double[::1] known_shares

    def __init__(self, Py_ssize_t n_workers):
        self.n_workers = self.n_with_fewest = n_workers
        self.counts = self.updates = np.zeros(n_workers, np.int64)
        self.lateness = self.total_staleness = np.zeros(n_workers, np.int64)
        self.informed_at, self.known_shares = np.zeros(n_workers, np.int64), None

    def tell_rates(self, message_rates):
        """Use these rates in place of the ones estimated from counts."""
        self.known_shares = np.min(message_rates) / np.asarray(message_rates, float)

    def spread(self):
        """The paper's p_max / p_min."""
        if self.known_shares is not None:
            return 1 / np.min(self.known_shares)
        return (self.updates.max() + 1.0) / (self.fewest + 1.0)

    cdef void record(self, Py_ssize_t j, Py_ssize_t n_rows) noexcept nogil:
        cdef Py_ssize_t other
        self.n_updates += 1
        self.n_rows += n_rows
        self.lateness[j] += self.n_steps - self.informed_at[j]
        self.counts[j] += 1
        if self.counts[j] == self.fewest + 1:
            self.n_with_fewest -= 1
        if self.n_with_fewest == 0:
            self.fewest += 1
            for other in range(self.n_workers):
                self.n_with_fewest += self.counts[other] == self.fewest

    cdef double share(self, Py_ssize_t j) noexcept nogil:
        """The paper's p_min / p_j, for a message that is not recorded yet."""
        if self.known_shares is not None:
            return self.known_shares[j]
        return (self.fewest + 1.0) / (self.counts[j] + 1.0)


cdef class Server:
    """Holds the state that workers receive, and the table's mean. Not thread-safe.

    With `replies_first`, a worker is sent the state from before its own message, as in the paper.
    A `synchronous` server steps once all workers have reported, and none may go on until then.
    """

    cdef readonly Ledger ledger
    cdef readonly Py_ssize_t size
    cdef readonly bint synchronous, replies_first
    cdef readonly object state, mean
    cdef double[::1] x, average
    cdef double row_share
    cdef Py_ssize_t n_waiting

    def __init__(self, Ledger ledger, Py_ssize_t size, Py_ssize_t n_rows, bint synchronous):
        self.ledger, self.size, self.row_share, self.synchronous = ledger, size, 1.0 / n_rows, synchronous
        self.x = self.state = np.zeros(size)
        self.average = self.mean = np.zeros(size)

    cdef void apply(self, Py_ssize_t j, const double *h, Py_ssize_t n_rows, bint steps) noexcept nogil:
        """The update rule. `steps` is false for all but the last message of a synchronous round."""

    cdef bint handle(self, Py_ssize_t j, const double *h, Py_ssize_t n_rows) noexcept nogil:
        self.n_waiting = (self.n_waiting + 1) % self.ledger.n_workers if self.synchronous else 0
        self.apply(j, h, n_rows, self.n_waiting == 0)
        self.ledger.record(j, n_rows)
        self.ledger.informed_at[j] = self.ledger.n_steps
        self.ledger.n_steps += self.n_waiting == 0
        return self.n_waiting == 0

    cdef inline const double *send(self, Py_ssize_t j) noexcept nogil:
        if not self.replies_first:  # otherwise `handle` notes it, once it has recorded the earlier delay
            self.ledger.informed_at[j] = self.ledger.n_steps
        return &self.x[0]

    cdef bint is_within(self, const double *point, Py_ssize_t n, double squared_distance) noexcept nogil:
        """Whether the model's first n numbers are this close to the point."""
        cdef Py_ssize_t t
        for t in range(n):
            squared_distance -= (self.x[t] - point[t]) * (self.x[t] - point[t])
            if not squared_distance >= 0:
                return False
        return True

    def take(self, Py_ssize_t j, const double[::1] message, Py_ssize_t n_rows):
        """Handle worker j's message. Returns False while a synchronous round is incomplete."""
        cdef bint stepped
        if message.shape[0] != self.size or not 0 <= j < self.ledger.n_workers:
            raise ValueError(f"a message of {message.shape[0]} numbers from worker {j} does not fit")
        with nogil:
            stepped = self.handle(j, &message[0], n_rows)
        return stepped

    def reply(self, Py_ssize_t j):
        """The state, noted as sent to worker j. The next `take` overwrites it."""
        self.send(j)
        return self.state

    def model(self):
        """A copy of the coefficients that the state stands for."""
        return self.state.copy()


cdef class GradientServer(Server):
    """Steps along an estimate of the gradient. The state is x, and `weights` are the shards' w_j."""

    cdef public Metric metric
    cdef public double step
    cdef const double[::1] weights
    cdef double[::1] direction
    cdef double[:, ::1] deferred
    cdef const Py_ssize_t[::1] pass_lengths
    cdef Py_ssize_t[::1] rows_into_pass

    def __init__(
        self, Ledger ledger, Py_ssize_t size, Py_ssize_t n_rows, const double[::1] weights,
        Metric metric, double step, bint synchronous=False, bint replies_first=False,
    ):
        Server.__init__(self, ledger, size, n_rows, synchronous)
        self.weights, self.metric, self.step, self.replies_first = weights, metric, step, replies_first
        self.direction, self.deferred = np.zeros(size), None

    def defer_mean(self, const Py_ssize_t[::1] pass_lengths):
        """Add each worker's changes to `mean` only when it ends a pass over its reshuffled rows.

        Within a pass only old entries are drawn, so only their own mean leaves the step unbiased.
        """
        self.pass_lengths, self.rows_into_pass = pass_lengths, np.zeros(len(pass_lengths), np.intp)
        self.deferred = np.zeros((len(pass_lengths), self.size))

    cdef void add_to_mean(self, Py_ssize_t j, const double *h, Py_ssize_t n_rows) noexcept nogil:
        if self.deferred is None:
            vector_add(h, self.row_share, &self.average[0], self.size)
            return
        vector_add(h, self.row_share, &self.deferred[j, 0], self.size)
        self.rows_into_pass[j] += n_rows
        if self.rows_into_pass[j] >= self.pass_lengths[j]:
            self.rows_into_pass[j] -= self.pass_lengths[j]
            vector_add(&self.deferred[j, 0], 1, &self.average[0], self.size)
            self.deferred[j, :] = 0

    cdef inline double block_weight(self, Py_ssize_t j, Py_ssize_t n_rows) noexcept nogil:
        return self.weights[j] / max(n_rows, 1)


cdef class AdsagaServer(GradientServer):
    cdef readonly object momenta  # the paper's u_j, one row for each worker
    cdef double[:, ::1] u

    def __init__(self, *args, **kwargs):
        GradientServer.__init__(self, *args, **kwargs)
        self.u = self.momenta = np.zeros((self.ledger.n_workers, self.size))

    cdef void apply(self, Py_ssize_t j, const double *h, Py_ssize_t n_rows, bint steps) noexcept nogil:
        cdef double q = self.ledger.share(j), weight = q * self.block_weight(j, n_rows)
        cdef double share = self.row_share if self.deferred is None else 0
        simd.blend(
            h, self.size, 1 - q, weight, share, self.ledger.n_workers * share,
            &self.u[j, 0], &self.average[0], &self.direction[0],
        )
        if self.deferred is not None:
            self.add_to_mean(j, h, n_rows)
        self.metric.descend(&self.x[0], &self.direction[0], q * self.step)


cdef class SagaServer(GradientServer):
    """x moves along w h + mean; if synchronous, along the sum of these over a round."""

    cdef void apply(self, Py_ssize_t j, const double *h, Py_ssize_t n_rows, bint steps) noexcept nogil:
        cdef Py_ssize_t n_messages = self.ledger.n_workers if self.synchronous else 1
        if n_messages == 1 or self.n_waiting == 1:
            self.direction[:] = self.average
        vector_add(h, self.block_weight(j, n_rows) / n_messages, &self.direction[0], self.size)
        self.add_to_mean(j, h, n_rows)
        if steps:
            self.metric.descend(&self.x[0], &self.direction[0], self.step * n_messages)


cdef class IagServer(GradientServer):
    cdef void apply(self, Py_ssize_t j, const double *h, Py_ssize_t n_rows, bint steps) noexcept nogil:
        vector_add(h, self.row_share, &self.average[0], self.size)
        self.metric.descend(&self.x[0], &self.average[0], self.step)


cdef class SgdServer(GradientServer):
    cdef void apply(self, Py_ssize_t j, const double *h, Py_ssize_t n_rows, bint steps) noexcept nogil:
        cdef Py_ssize_t n_messages = self.ledger.n_workers if self.synchronous else 1
        vector_add(h, self.block_weight(j, n_rows) / n_messages, &self.direction[0], self.size)
        if steps:
            self.metric.descend(&self.x[0], &self.direction[0], self.step * n_messages)
            memset(&self.direction[0], 0, self.size * sizeof(double))
