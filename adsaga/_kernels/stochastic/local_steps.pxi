# Local steps: a worker applies each row's change to its own copy of the model, so a row costs its non-zeros.
#
# The tail is kept as `Sums` g = anchors - (the table's mean), one for each coefficient, and its model is
# x = steps * shrink(g, l1), clamped to the bounds, or less a deflated part. The head's places hold the sums
# that give the coefficients which the server last sent. A row's change to those goes to the message instead.

import numpy as np

from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memmove


cdef enum:  # a message and its reply are [header | head]
    MOTION = 0  # in a message
    HEADER_SIZE = 1


cdef inline void move_columns(
    Row *row, int32_t first, uint32_t count, int32_t distance, int32_t *scratch
) noexcept nogil:
    """Add the distance to those of the row's columns that are among `count` from the `first`."""
    cdef Py_ssize_t t
    cdef const int32_t *columns = row.columns
    for t in range(row.length):
        scratch[t] = columns[t] + (distance if <uint32_t> (columns[t] - first) < count else 0)
    row.columns = scratch


cdef enum:
    # Memory answers in the time of about so many steps on short rows. Long ones would crowd the cache.
    SHORT_ROWS_AHEAD = 3
    LOOKED_UP = SHORT_ROWS_AHEAD + 1
    BLOCKS_BETWEEN_VISITS = 8  # on average and at least, of a row that moves the head


@cython.final
cdef class LocalStepWorker(Worker):
    """A row's new entry is the slope at the margin that the step itself leads to, so no step is too long.

    Curved rows are visited more often. Beside the changes, a message holds the motion: the squared lengths
    of the rows' steps, which are a free measure of progress.
    For the head it has the change of the table's sum, and the reply has the coefficients.

    With `has_copy` the sums are its own, and between blocks the cluster adds the other workers' changes to
    them. Otherwise it works on the server's: on the `private` ones through its copy, and on the others with
    no lock.
    """

    cdef Table table
    cdef Matrix matrix  # the table's, with places for columns
    cdef readonly Sums sums
    cdef bint has_copy
    cdef PrivateSums private
    cdef Py_ssize_t width
    cdef Py_ssize_t n_ahead  # of the row whose sums are fetched; its entries were, twice as far ahead
    cdef Py_ssize_t n_begun  # rows of the block that have had their steps
    cdef Py_ssize_t head_start, to_changes  # the head's first place, and how far on its changes are
    cdef double threshold, row_share, common_step, intercept_step, motion
    cdef const double *uneven_steps  # NULL if the columns share one step, which saves a load for each entry
    cdef Py_ssize_t first_even  # the place from which the steps are all alike, or 0 if that is of no use
    cdef const ColumnPenalty *penalties  # NULL if `threshold` says all
    cdef const int32_t *dense_places  # NULL unless dense rows must be scattered
    cdef double *intercepts
    cdef double *intercept_changes
    cdef double *projection  # of this worker's sums on the deflated direction
    cdef double[::1] projections  # of each row
    cdef double least_strength
    cdef double[::1] g, reply, margins, slopes, values
    cdef int32_t[::1] columns, own_places
    cdef int32_t[:, ::1] looked_up  # the places of the next rows, in turn
    cdef bint looks_up  # whether the matrix lacks them
    cdef float[::1] priorities
    cdef Py_ssize_t[::1] upcoming  # the rows drawn, a few late, so that short blocks are fetched in time too

    def __init__(
        self, Table table, Py_ssize_t start, Py_ssize_t stop, uint64_t seed, Py_ssize_t block,
        Py_ssize_t n_rows_in_all, double threshold, Sums sums, bint has_copy,
        bint by_column=False, Py_ssize_t run_length=1, PrivateSums private=None,
    ):
        self.table, self.sums, self.private = table, sums, private
        self.has_copy = has_copy
        self.width = table.width
        self.n_ahead = SHORT_ROWS_AHEAD if table.matrix.n_entries <= MAX_BATCH * table.matrix.n_rows else 1
        self.least_strength = np.min(sums.strengths)
        self.priorities = np.full(stop - start, 0, np.float32)
        sampler = Sampler(start, stop, seed, True, self.priorities, run_length, table.matrix.is_on_disk)
        Worker.__init__(self, HEADER_SIZE + sums.n_head * self.width, sampler, block)
        self.threshold, self.row_share = threshold, 1.0 / n_rows_in_all
        self.penalties, self.intercept_step = sums.penalties if by_column else NULL, sums.intercept_step
        if sums.has_common_step and not by_column:
            self.common_step, self.uneven_steps = sums.first_step, NULL
        else:
            self.common_step, self.uneven_steps = 1, &sums.steps[0]
        self.upcoming = unshared(block + ENTRIES_AHEAD, np.intp)
        self.sampler.fill(&self.upcoming[block], ENTRIES_AHEAD)
        self.reply = unshared(self.size)
        self.margins, self.slopes = unshared(2 * self.width), unshared(2 * self.width)
        self.values = unshared(table.matrix.longest_row + 1)
        self.columns = unshared(table.matrix.longest_row + 1, np.int32)
        self.find_places(start, stop)

    cdef find_places(self, Py_ssize_t start, Py_ssize_t stop):
        cdef Sums sums = self.sums
        cdef Py_ssize_t own = 0 if self.private is None else self.private.first
        self.own_places = None
        self.g = sums.values
        self.matrix = self.table.matrix
        if sums.renumbers and self.matrix.is_sparse:
            self.projections = np.empty(stop - start if sums.n_deflated else 0)
            is_copied = may_copy_columns(self.matrix)
            self.matrix = renumbered(self.table, start, stop, sums, own, self.projections, is_copied)
            if not is_copied:
                self.own_places = sums.own_places(own)
                self.looked_up = unshared(LOOKED_UP * self.columns.shape[0], np.int32).reshape(LOOKED_UP, -1)
                self.looks_up = True
            if self.uneven_steps != NULL and self.width == 1 and self.private is None:
                self.first_even = sums.first_even_place()
        elif sums.renumbers:
            self.own_places = sums.own_places(own)
            self.dense_places = &self.own_places[0]
        self.intercepts = &self.g[(sums.intercept + own * (sums.intercept < sums.n_private)) * self.width]
        self.projection = &sums.projection[0] if self.private is None else &self.private.projection[0]
        self.head_start = own
        if sums.n_head:  # a second visit, before the head has heard of the first, would repeat its step
            self.sampler.most_visits = 1 + <double> (stop - start) / self.block / BLOCKS_BETWEEN_VISITS
        self.to_changes = sums.n_places if self.private is None else sums.n_private
        self.intercept_changes = self.intercepts
        if sums.renumbers and sums.intercept < sums.n_head:
            self.intercept_changes += self.to_changes * self.width

    cdef void read(self, const double *state) noexcept nogil:
        memcpy(&self.reply[0], state, self.size * sizeof(double))
        self.informed = True

    cdef void draw(self) noexcept nogil:
        if not self.n_begun:
            Worker.draw(self)

    cdef int visit(self) except -1 nogil:
        self.take_head()
        if self.has_copy:  # from this worker's own sums, or the stiff direction would not cancel
            self.sums.update_projection()
        if self.private is not None:
            self.private.exchange_first(self.private.n_prompt)
        self.step_until(self.n_drawn)
        self.n_begun = 0
        if self.private is not None:
            self.private.exchange_first(self.private.n_prompt)
        self.write_message()
        return 0

    def begin_next(self, double share):
        with nogil:
            if share * self.block >= 1 and not self.n_begun:
                self.draw()
                self.step_until(<Py_ssize_t> (share * self.block))

    cdef void step_until(self, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t t, ahead
        cdef Py_ssize_t *rows = &self.upcoming[0]
        cdef double stiffness
        if not self.n_begun:
            self.motion = 0
            memmove(rows, rows + self.n_drawn, ENTRIES_AHEAD * sizeof(Py_ssize_t))
            memcpy(rows + ENTRIES_AHEAD, &self.drawn[0], self.n_drawn * sizeof(Py_ssize_t))
            for t in range(self.n_ahead if self.looks_up else 0):
                self.look_up(rows[t], t)
        for t in range(self.n_begun, stop):
            ahead = rows[t + ENTRIES_AHEAD]
            self.table.prefetch_entry(ahead)
            prefetch(&self.priorities[ahead - self.sampler.start])
            if self.sums.n_deflated:
                prefetch(&self.projections[ahead - self.sampler.start])
            stiffness = self.step(rows + t, t)
            self.priorities[rows[t] - self.sampler.start] = stiffness
            if self.private is not None:
                self.private.after_row()
        self.n_begun = stop

    def flush(self):
        if self.private is not None:
            with nogil:
                self.private.exchange_first((self.sums.n_private + CHUNK - 1) // CHUNK)

    cdef void take_head(self) noexcept nogil:
        """Set the head's sums to those that give the coefficients in the reply."""
        cdef Py_ssize_t place, t
        cdef const double *x = &self.reply[0] + HEADER_SIZE
        cdef double *sums = &self.g[self.head_start * self.width]
        cdef double threshold, step
        for place in range(self.sums.n_head):
            step = self.sums.step_at(place)
            threshold = self.threshold if self.penalties == NULL else self.penalties[place].threshold
            if place == self.sums.intercept:
                threshold = 0
                self.intercept_step = step
            for t in range(place * self.width, (place + 1) * self.width):
                sums[t] = x[t] / step + copysign(threshold, x[t]) if x[t] != 0 else 0

    cdef void write_message(self) noexcept nogil:
        """The sums move against the table's mean, and the server wants the change of the table's sum."""
        cdef Py_ssize_t t
        cdef double *changes = &self.g[0] + (self.head_start + self.to_changes) * self.width
        for t in range(self.size - HEADER_SIZE):
            self.h[HEADER_SIZE + t] = -changes[t] / self.row_share
            changes[t] = 0
        self.h[<Py_ssize_t> MOTION] = self.motion

    cdef double step(self, const Py_ssize_t *rows, size_t turn) noexcept nogil:
        """Renew the first row's entry. Returns its stiffness: how strongly its own step acts back on it."""
        cdef Py_ssize_t k, width = self.width, i = rows[0]
        cdef Py_ssize_t soon = rows[self.n_ahead], upcoming = rows[2 * self.n_ahead + 1]
        cdef double *sums = &self.g[0]
        cdef double *intercepts = self.intercepts
        cdef double *entry = &self.table.entries[i, 0]
        cdef double *margins = &self.margins[0]
        cdef double *slopes = &self.slopes[0]
        cdef double share = self.table.weights[i] * self.row_share
        cdef double bias = self.table.bias, intercept_step = bias * self.intercept_step
        cdef double length, curvature, change = 0, along = 0
        cdef Row row
        self.matrix.load(i, &row, &self.values[0], &self.columns[0])
        if self.looks_up:
            row.columns = &self.looked_up[turn % LOOKED_UP, 0]
        if self.dense_places != NULL:
            row.columns = self.dense_places
        for k in range(width):
            margins[k] = 0
        if self.penalties != NULL:
            length = self.prox_dot_by_column(&row, margins)
        elif self.first_even:
            length = simd.prox_dot_few_steps(
                &row, sums, self.uneven_steps, self.first_even, self.threshold, margins
            )
        else:
            length = simd.prox_dot(&row, sums, self.uneven_steps, width, self.threshold, margins)
        # The rest of the step finds its data in cache, which leaves the memory system free for this.
        if self.looks_up:
            self.look_up(soon, turn + self.n_ahead)
            self.matrix.prefetch_lookups(rows[self.n_ahead + 2], <const char *> &self.own_places[0], 4)
        else:
            self.matrix.prefetch_model(soon, sums, width)
            if self.uneven_steps != NULL and not self.first_even:
                self.matrix.prefetch_model(soon, self.uneven_steps, 1)
        self.matrix.prefetch_values(upcoming)
        length = length * self.common_step + intercept_step
        for k in range(width):
            margins[k] = margins[k] * self.common_step + intercept_step * intercepts[k]
        if self.sums.n_deflated:
            along = self.projections[i - self.sampler.start]
            length = max(length - self.least_strength * along * along, 0.0)
            for k in range(width):
                margins[k] -= self.sums.strengths[k] * along * self.projection[k]
        self.table.add_offset(i, margins)
        curvature = self.table.loss.settle(margins, self.table.targets[i], entry, share * length, slopes)
        for k in range(width):
            entry[k], slopes[k] = slopes[k], share * (entry[k] - slopes[k])
            if bias:
                self.intercept_changes[k] += slopes[k]
            change += slopes[k] * slopes[k]
        self.matrix.prefetch_columns(upcoming)
        if change != 0:
            if self.sums.n_head:
                move_columns(&row, self.head_start, self.sums.n_head, self.to_changes, &self.columns[0])
            if width == 1 and self.looks_up:
                simd.add(&row, slopes[0], sums)
            elif width == 1:
                self.matrix.add_before(&row, slopes[0], sums, rows[1])
            else:
                simd.add_many(&row, slopes, width, sums)
            for k in range(width if self.sums.n_deflated else 0):
                self.projection[k] += along * slopes[k]
            self.motion += change * length
        return share * length * curvature

    cdef inline void look_up(self, Py_ssize_t i, size_t turn) noexcept nogil:
        """The places of a row that comes soon. Their sums and their steps are fetched meanwhile."""
        cdef Py_ssize_t t, first = self.matrix.start(i), width = self.width
        cdef const char *columns = self.matrix.columns
        cdef bint is_wide = self.matrix.wide_columns
        cdef const int32_t *places = &self.own_places[0]
        cdef const double *sums = &self.g[0]
        cdef const double *steps = NULL if self.first_even else self.uneven_steps
        cdef int32_t *found = &self.looked_up[turn % LOOKED_UP, 0]
        cdef int32_t place
        cdef Py_ssize_t length = self.matrix.start(i + 1) - first
        cdef bint fetches = length <= MAX_BATCH  # as in `prefetch_lookups`
        for t in range(length):
            if is_wide:
                place = places[(<const int64_t *> columns)[first + t]]
            else:
                place = places[(<const int32_t *> columns)[first + t]]
            found[t] = place
            if fetches:
                prefetch(sums + place * width)
            if fetches and steps != NULL:
                prefetch(steps + place)

    cdef double prox_dot_by_column(self, const Row *row, double *margins) noexcept nogil:
        """As `simd.prox_dot`, with a threshold and bounds for each column."""
        cdef Py_ssize_t t, k, column, width = self.width
        cdef const ColumnPenalty *penalty
        cdef double total, unbounded, coefficient, length = 0
        cdef bint moves
        for t in range(row.length):
            column = row.columns[t] if row.columns else t
            penalty, moves = self.penalties + column, False
            for k in range(width):
                total = self.g[column * width + k]
                unbounded = self.uneven_steps[column] * shrink(total, penalty.threshold)
                coefficient = clamp(unbounded, penalty.lower, penalty.upper)
                margins[k] += row.values[t] * coefficient
                moves |= (fabs(total) >= penalty.threshold) & (coefficient == unbounded)
            length += self.uneven_steps[column] * row.values[t] * row.values[t] * moves
        return length
