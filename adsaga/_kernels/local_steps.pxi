# Local steps: a worker applies each row's change to its own copy of the model, so a row costs its non-zeros.
#
# The state holds a force g for each coefficient, then the projections s = W' g of the forces on the deflated
# directions W. The model is x = steps * shrink(g, l1) - W s; there is no W under an L1 penalty. To a worker
# each direction is one more column, with a step of -1, whose values are the rows' products with it.
# The state's last number adds up the squared lengths of the rows' steps: a free measure of progress.

import numpy as np

from cpython.ref cimport PyObject
from libc.stdint cimport int32_t, intptr_t, uint64_t
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm

# The server pulls towards the optimum each time this share of an epoch has come in.
cdef double PULL_INTERVAL = 0.24


cdef struct Visit:
    PyObject *table
    Py_ssize_t row
    const double *projections


cdef class LocalStepWorker(Worker):
    """A row's new entry is the slope at the margin that the step itself leads to, so no step is too long.

    The worker's rows are a range of those of its tables laid end to end. Curved rows are visited more often.
    """

    cdef list tables, projections
    cdef intptr_t[::1] table_addresses, projection_addresses
    cdef Py_ssize_t[::1] table_starts
    cdef Py_ssize_t width, rank, n_columns
    cdef double threshold, row_share, common_step
    cdef const double[::1] steps
    cdef const double *uneven_steps  # NULL if the columns share one step, which saves a load for each entry
    cdef double[::1] forces, margins, slopes, values
    cdef int32_t[::1] columns
    cdef float[::1] priorities
    cdef bint in_place

    def __init__(
        self, list tables, list projections, Py_ssize_t start, Py_ssize_t stop, uint64_t seed,
        Py_ssize_t block, Py_ssize_t n_rows_in_all, double threshold, steps,
    ):
        self.width, self.rank, self.n_columns = tables[0].width, projections[0].shape[1], len(steps) - 1
        self.priorities = np.zeros(stop - start, np.float32)
        sampler = Sampler(start, stop, seed, True, self.priorities)
        Worker.__init__(self, (len(steps) + self.rank) * self.width + 1, sampler, block)
        self.tables, self.projections = tables, projections
        self.table_addresses = np.array([<intptr_t> <PyObject *> table for table in tables], np.intp)
        self.projection_addresses = np.array([array.ctypes.data for array in projections], np.intp)
        self.table_starts = np.cumsum([0] + [table.matrix.n_rows for table in tables], dtype=np.intp)
        self.threshold, self.row_share, self.steps = threshold, 1.0 / n_rows_in_all, steps
        if (steps[:self.n_columns] == steps[0]).all():
            self.common_step, self.uneven_steps = steps[0], NULL
        else:
            self.common_step, self.uneven_steps = 1, &self.steps[0]
        self.forces = np.empty(self.size)
        self.margins, self.slopes = np.empty((2, 2 * self.width))
        longest_row = max([table.matrix.longest_row for table in tables]) + 1
        self.values, self.columns = np.empty(longest_row), np.empty(longest_row, np.int32)

    cdef void work_in_place(self, Server server):
        self.forces, self.in_place = server.state, True
        (<LocalStepServer?> server).worked_in_place = True

    cdef void read(self, const double *state) noexcept nogil:
        if not self.in_place:
            memcpy(&self.forces[0], state, self.size * sizeof(double))
            memcpy(&self.h[0], state, self.size * sizeof(double))  # until `visit` takes the difference
        self.informed = True

    cdef inline Visit locate(self, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t owner = 0, other, i = self.drawn[min(t, self.n_drawn - 1)]
        cdef Visit visit
        for other in range(1, self.table_addresses.shape[0]):
            owner += i >= self.table_starts[other]
        visit.table, visit.row = <PyObject *> self.table_addresses[owner], i - self.table_starts[owner]
        visit.projections = <const double *> self.projection_addresses[owner] + visit.row * self.rank
        return visit

    cdef int visit(self) except -1 nogil:
        cdef Py_ssize_t t
        cdef double n_rows = 1 / self.row_share, stiffness
        cdef const double *forces = &self.forces[0]
        cdef double *h = &self.h[0]
        cdef Visit ahead
        for t in range(self.n_drawn):
            ahead = self.locate(t + ENTRIES_AHEAD)
            (<Table> ahead.table).prefetch_entry(ahead.row)
            prefetch_bytes(ahead.projections, self.rank * sizeof(double) - 63)
            stiffness = self.step(self.locate(t), self.locate(t + ROWS_AHEAD))
            self.priorities[self.drawn[t] - self.sampler.start] = stiffness
        if not self.in_place:
            for t in range(self.size):
                h[t] = n_rows * (h[t] - forces[t])
        return 0

    cdef double step(self, Visit visit, Visit upcoming) noexcept nogil:
        """Renew one row's entry. Returns the row's stiffness: how strongly its own step acts back on it."""
        cdef Py_ssize_t k, i = visit.row, width = self.width
        cdef double *forces = &self.forces[0]
        cdef double *intercepts = forces + self.n_columns * width
        cdef double *entry = &(<Table> visit.table).entries[i, 0]
        cdef double *margins = &self.margins[0]
        cdef double *slopes = &self.slopes[0]
        cdef double share = (<Table> visit.table).weights[i] * self.row_share
        cdef double bias = (<Table> visit.table).bias, intercept_step = bias * self.steps[self.n_columns]
        cdef double length, curvature, change = 0
        cdef Row row, projections = dense_row(visit.projections, self.rank)
        (<Table> visit.table).matrix.load(i, &row, &self.values[0], &self.columns[0])
        for k in range(width):
            margins[k] = slopes[k] = 0
        length = simd.force_dot(&row, forces, self.uneven_steps, width, self.threshold, margins)
        # The rest of the step finds its data in cache, which leaves the memory system free for this.
        (<Table> upcoming.table).matrix.prefetch_values(upcoming.row)
        length = length * self.common_step + intercept_step
        if self.rank:
            length -= simd.force_dot(&projections, intercepts + width, NULL, width, 0, slopes)
            length = max(length, 0.0)
        for k in range(width):
            margins[k] = margins[k] * self.common_step + intercept_step * intercepts[k] - slopes[k]
        curvature = (<Table> visit.table).loss.settle(
            margins, (<Table> visit.table).targets[i], entry, share * length, slopes
        )
        for k in range(width):
            entry[k], slopes[k] = slopes[k], share * (entry[k] - slopes[k])
            intercepts[k] += bias * slopes[k]
            change += slopes[k] * slopes[k]
        (<Table> upcoming.table).matrix.prefetch_columns(upcoming.row)
        if change != 0:
            simd.add_many(&row, slopes, width, forces)
            if self.rank:
                simd.add_many(&projections, slopes, width, intercepts + width)
            forces[self.size - 1] += change * length
        return share * length * curvature


cdef class LocalStepServer(Server):
    """SAGA's step, for a whole block of local steps.

    A message pushes the forces by h / n, as it did on the worker, and the table's mean by as much the other
    way; so the server keeps their sum, `anchors`, which no message changes. The rest of each row's step,
    along the mean and the penalty, touches every column, so it is summed and applied here as a pull.
    It is zero on the columns, and `pulls_columns` may be false, if all their steps are 1 / l2 and their
    anchors are zero. `paced` scales it by p_min / p_j.
    """

    cdef readonly object anchors
    cdef double[::1] anchor
    cdef const double[::1] steps
    cdef const double[:, ::1] deflation
    cdef Py_ssize_t width, n_forces
    cdef double l1, l2, pull_owed
    cdef bint pulls_columns, paced, worked_in_place

    def __init__(
        self, Ledger ledger, Py_ssize_t n_rows, const double[::1] steps, const double[:, ::1] deflation,
        Py_ssize_t width, double l1, double l2, bint pulls_columns, bint synchronous, bint paced,
    ):
        Server.__init__(self, ledger, (len(steps) + deflation.shape[1]) * width + 1, n_rows, synchronous)
        self.steps, self.deflation, self.width, self.n_forces = steps, deflation, width, len(steps) * width
        self.l1, self.l2, self.pulls_columns, self.paced = l1, l2, pulls_columns, paced
        self.anchor = self.anchors = np.zeros(self.n_forces)

    cdef void apply(self, Py_ssize_t j, const double *h, Py_ssize_t n_rows, bint steps) noexcept nogil:
        if not self.worked_in_place:
            vector_add(h, -self.row_share, &self.x[0], self.size)
        self.pull_owed += self.row_share * n_rows * (self.ledger.share(j) if self.paced else 1)
        if steps and self.pull_owed >= PULL_INTERVAL:
            self.pull(min(self.pull_owed, 1.0))
            self.pull_owed = 0

    cdef void pull(self, double length) noexcept nogil:
        """Move the anchors, and the forces with them, towards the ones at which x would rest."""
        cdef Py_ssize_t column, t, width = self.width, last = self.steps.shape[0] - 1
        cdef double *force = &self.x[0]
        cdef double *anchor = &self.anchor[0]
        cdef const double *steps = &self.steps[0]
        cdef double move, l1 = self.l1, l2 = self.l2
        if self.pulls_columns and width == 1:
            for t in range(last):
                move = length * (shrink(force[t], l1) * (1 - l2 * steps[t]) - anchor[t])
                force[t], anchor[t] = force[t] + move, anchor[t] + move
        elif self.pulls_columns:
            for column in range(last):
                for t in range(column * width, (column + 1) * width):
                    move = length * (shrink(force[t], l1) * (1 - l2 * steps[column]) - anchor[t])
                    force[t], anchor[t] = force[t] + move, anchor[t] + move
        for t in range(last * width, self.n_forces):
            move = length * (force[t] - anchor[t])
            force[t], anchor[t] = force[t] + move, anchor[t] + move
        if self.deflation.shape[1]:
            self.add_deflation(length * l2, force, last)
            self.add_deflation(length * l2, anchor, last)
            self.update_projections()

    cdef void add_deflation(self, double scale, double *out, int n_columns) noexcept nogil:
        """out += scale * W s, for the first columns."""
        cdef int width = self.width, rank = self.deflation.shape[1]
        cdef double one = 1
        dgemm(
            "N", "N", &width, &n_columns, &rank, &scale, &self.x[self.n_forces], &width,
            <double *> &self.deflation[0, 0], &rank, &one, out, &width,
        )

    cdef void update_projections(self) noexcept nogil:
        cdef int width = self.width, rank = self.deflation.shape[1], n_columns = self.steps.shape[0]
        cdef double one = 1, zero = 0
        if rank:
            dgemm(
                "N", "T", &width, &rank, &n_columns, &one, &self.x[0], &width,
                <double *> &self.deflation[0, 0], &rank, &zero, &self.x[self.n_forces], &width,
            )

    def project(self):
        """Bring the projections up to date, after the forces in `state` were written."""
        self.update_projections()

    def model(self):
        cdef double[::1] model = np.empty(self.n_forces)
        cdef Py_ssize_t column, t, width = self.width, last = self.steps.shape[0] - 1
        cdef const double *force = &self.x[0]
        cdef double *x = &model[0]
        cdef const double *steps = &self.steps[0]
        cdef double l1 = self.l1
        with nogil:
            if width == 1:
                for t in range(last):
                    x[t] = steps[t] * shrink(force[t], l1)
            else:
                for column in range(last):
                    for t in range(column * width, (column + 1) * width):
                        x[t] = steps[column] * shrink(force[t], l1)
            for t in range(last * width, self.n_forces):
                x[t] = steps[last] * force[t]
            if self.deflation.shape[1]:
                self.add_deflation(-1, x, last + 1)
        return model.base

    def take_motion(self):
        """The squared lengths of the rows' steps since the last call."""
        motion, self.x[self.size - 1] = self.x[self.size - 1], 0
        return max(motion, 0.0)
