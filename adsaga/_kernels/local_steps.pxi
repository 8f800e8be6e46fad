# Local steps: a worker applies each row's change to its own copy of the model, so a row costs its non-zeros.
#
# The state holds a force g for each coefficient, then the projections s = W' g of the forces on the deflated
# directions W. The model is x = steps * shrink(g, l1) - W s; there is no W under an L1 penalty. To a worker
# each direction is one more column, with a step of -1, whose values are the rows' products with it.

import numpy as np

from cpython.ref cimport PyObject
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, intptr_t, uint64_t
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
    cdef Py_ssize_t width, rank
    cdef double threshold, row_share
    cdef const double[::1] steps
    cdef double[:, ::1] cells
    cdef double[::1] margins, slopes, values
    cdef int32_t[::1] columns
    cdef float[::1] priorities

    def __init__(
        self, list tables, list projections, Py_ssize_t start, Py_ssize_t stop, uint64_t seed,
        Py_ssize_t block, Py_ssize_t n_rows_in_all, double threshold, const double[::1] steps,
    ):
        self.width, self.rank = tables[0].width, projections[0].shape[1]
        self.priorities = np.zeros(stop - start, np.float32)
        sampler = Sampler(start, stop, seed, True, self.priorities)
        Worker.__init__(self, (steps.shape[0] + self.rank) * self.width, sampler, block)
        self.tables, self.projections = tables, projections
        self.table_addresses = np.array([<intptr_t> <PyObject *> table for table in tables], np.intp)
        self.projection_addresses = np.array([array.ctypes.data for array in projections], np.intp)
        self.table_starts = np.cumsum([0] + [table.matrix.n_rows for table in tables], dtype=np.intp)
        self.threshold, self.row_share, self.steps = threshold, 1.0 / n_rows_in_all, steps
        self.cells = np.empty((steps.shape[0] + self.rank, self.width + 1))
        self.margins, self.slopes = np.empty((2, 2 * self.width))
        longest_row = max([table.matrix.longest_row for table in tables]) + 1
        self.values, self.columns = np.empty(longest_row), np.empty(longest_row, np.int32)

    cdef void read(self, const double *state) noexcept nogil:
        cdef Py_ssize_t j, k, width = self.width, n_columns = self.steps.shape[0]
        cdef const double *steps = &self.steps[0]
        cdef double *cells = &self.cells[0, 0]
        cdef double *h = &self.h[0]  # keeps the forces as they came, until `visit` takes the difference
        if width == 1:
            for j in range(n_columns):
                cells[2 * j] = h[j] = state[j]
                cells[2 * j + 1] = steps[j]
        for j in range(n_columns if width == 1 else 0, n_columns + self.rank):
            for k in range(width):
                cells[j * (width + 1) + k] = h[j * width + k] = state[j * width + k]
            cells[j * (width + 1) + width] = steps[j] if j < n_columns else -1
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
        cdef Py_ssize_t t, j, k, width = self.width
        cdef double n_rows = 1 / self.row_share
        cdef const double *cells = &self.cells[0, 0]
        cdef double *h = &self.h[0]
        cdef Visit ahead
        for t in range(self.n_drawn):
            ahead = self.locate(t + ENTRIES_AHEAD)
            (<Table> ahead.table).prefetch_entry(ahead.row)
            prefetch_bytes(ahead.projections, self.rank * sizeof(double) - 63)
            ahead = self.locate(t + ROWS_AHEAD)
            (<Table> ahead.table).matrix.prefetch_row(ahead.row)
            self.priorities[self.drawn[t] - self.sampler.start] = sqrt(self.step(self.locate(t)))
        if width == 1:
            for j in range(self.size):
                h[j] = n_rows * (h[j] - cells[2 * j])
        else:
            for j in range(self.cells.shape[0]):
                for k in range(width):
                    h[j * width + k] = n_rows * (h[j * width + k] - cells[j * (width + 1) + k])
        return 0

    cdef double step(self, Visit visit) noexcept nogil:
        """Renew one row's entry. Returns the row's stiffness: how strongly its own step acts back on it."""
        cdef Py_ssize_t k, i = visit.row, width = self.width
        cdef double *cells = &self.cells[0, 0]
        cdef double *intercept = &self.cells[self.steps.shape[0] - 1, 0]
        cdef double *directions = intercept + width + 1
        cdef double *entry = &(<Table> visit.table).entries[i, 0]
        cdef double *margins = &self.margins[0]
        cdef double *slopes = &self.slopes[0]
        cdef double share = (<Table> visit.table).weights[i] * self.row_share
        cdef double bias = (<Table> visit.table).bias
        cdef double reach = bias * intercept[width], curvature, change = 0
        cdef Row row, projections = dense_row(visit.projections, self.rank)
        (<Table> visit.table).matrix.load(i, &row, &self.values[0], &self.columns[0])
        for k in range(width):
            margins[k] = reach * intercept[k]
        reach += simd.cell_dot(&row, cells, width, self.threshold, margins)
        if self.rank:
            reach += simd.cell_dot(&projections, directions, width, 0, margins)
        reach = share * max(reach, 0.0)
        curvature = (<Table> visit.table).loss.settle(
            margins, (<Table> visit.table).targets[i], entry, reach, slopes
        )
        for k in range(width):
            entry[k], slopes[k] = slopes[k], share * (entry[k] - slopes[k])
            intercept[k] += bias * slopes[k]
            change += fabs(slopes[k])
        if change != 0:
            simd.cell_add(&row, slopes, width, cells)
            if self.rank:
                simd.cell_add(&projections, slopes, width, directions)
        return reach * curvature


cdef class LocalStepServer(Server):
    """SAGA's step, for a whole block of local steps.

    A message pushes the forces by h / n, as it did on the worker. The rest of each row's step, along the
    table's mean and the penalty, touches every column, so it is summed and applied here as a pull. It is
    zero, and `pulls` may be false, if every step is 1 / l2. `paced` scales it by p_min / p_j.
    """

    cdef const double[::1] steps
    cdef const double[:, ::1] deflation
    cdef Py_ssize_t width, n_forces
    cdef double l1, l2, pull_owed
    cdef bint pulls, paced
    cdef public double motion  # squared lengths of the messages so far: a free measure of progress

    def __init__(
        self, Ledger ledger, Py_ssize_t n_rows, const double[::1] steps, const double[:, ::1] deflation,
        Py_ssize_t width, double l1, double l2, bint pulls, bint synchronous, bint paced,
    ):
        Server.__init__(self, ledger, (steps.shape[0] + deflation.shape[1]) * width, n_rows, synchronous)
        self.steps, self.deflation, self.width, self.n_forces = steps, deflation, width, len(steps) * width
        self.l1, self.l2, self.pulls, self.paced = l1, l2, pulls, paced

    cdef void apply(self, Py_ssize_t j, const double *h, Py_ssize_t n_rows, bint steps) noexcept nogil:
        cdef Py_ssize_t width = self.width, n_intercepts = self.n_forces - width
        cdef double motion = simd.push(h, self.row_share, &self.steps[0], n_intercepts // width, width,
                                       self.l1, &self.x[0], &self.average[0])
        cdef Py_ssize_t t
        cdef double push
        for t in range(n_intercepts, self.size):
            push = self.row_share * h[t]
            self.x[t] -= push
            self.average[t] += push
            motion += push * push * (self.steps[n_intercepts // width] if t < self.n_forces else -1)
        self.motion += motion
        self.pull_owed += self.row_share * n_rows * (self.ledger.share(j) if self.paced else 1)
        if self.pulls and steps and self.pull_owed >= PULL_INTERVAL:
            self.pull(min(self.pull_owed, 1.0))
            self.pull_owed = 0

    cdef void pull(self, double length) noexcept nogil:
        cdef Py_ssize_t column, t, width = self.width, last = self.steps.shape[0] - 1
        cdef double *force = &self.x[0]
        cdef const double *average = &self.average[0]
        cdef const double *steps = &self.steps[0]
        cdef double free, l1 = self.l1, l2 = self.l2
        if width == 1:
            for t in range(last):
                free = shrink(force[t], l1)
                force[t] -= length * (average[t] + (force[t] - free) + l2 * steps[t] * free)
        else:
            for column in range(last):
                for t in range(column * width, (column + 1) * width):
                    free = shrink(force[t], l1)
                    force[t] -= length * (average[t] + (force[t] - free) + l2 * steps[column] * free)
        vector_add(average + last * width, -length, force + last * width, width)
        if self.deflation.shape[1]:
            self.add_deflation(length * l2, force, last)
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
        cdef double step, l1
        with nogil:
            for column in range(last + 1):
                step, l1 = self.steps[column], self.l1 if column < last else 0
                for t in range(column * width, (column + 1) * width):
                    x[t] = step * shrink(force[t], l1)
            if self.deflation.shape[1]:
                self.add_deflation(-1, x, last + 1)
        return model.base
