# Local steps: a worker applies each row's change to its own copy of the model, so a row costs its non-zeros.
#
# The model is kept as `sums` g = anchors - (the table's mean), one for each coefficient, followed by their
# projections s = W' g on the deflated directions W. It is x = steps * shrink(g, l1) - W s; with an L1 penalty
# or bounds there is no W, and x is clamped to the bounds. To a worker each direction is one more column,
# with a step of -1, whose values are the rows' products with it. Row p of W belongs to the tiers' column p.

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memmove


cdef inline void double_columns(Row *row, int32_t *scratch) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(row.length):
        scratch[t] = 2 * row.columns[t]
    row.columns = scratch


@cython.final
cdef class LocalStepWorker(Worker):
    """A row's new entry is the slope at the margin that the step itself leads to, so no step is too long.

    Curved rows are visited more often. A message holds the changes to a slice of the sums, and the squared
    lengths of the rows' steps, which are a free measure of progress. The reply holds the same slice's totals.
    Without tiers the worker is in the server's process, and works on the server's own sums with no lock.
    """

    cdef Table table
    cdef Tiers tiers
    cdef Py_ssize_t width, rank, n_columns
    cdef Py_ssize_t stride  # between columns in `sums`: the width, or 2 if each sum has its step beside it
    cdef int64_t turn
    cdef double threshold, row_share, common_step, motion
    cdef const double[::1] steps
    cdef const double *uneven_steps  # NULL if the columns share one step, which saves a load for each entry
    cdef const double[:, ::1] deflation, projections, by_row
    cdef const ColumnPenalty *penalties  # NULL if `threshold` says all
    cdef double[::1] sums, reply, margins, slopes, values
    cdef double[::1] agreed  # the tiers' sums, without the changes that are yet to be sent
    cdef int32_t[::1] columns
    cdef float[::1] priorities
    cdef Py_ssize_t[::1] upcoming  # the rows drawn, a few late, so that short blocks are fetched in time too

    def __init__(
        self, Table table, Py_ssize_t start, Py_ssize_t stop, uint64_t seed, Py_ssize_t block,
        Py_ssize_t n_rows_in_all, double threshold, steps, deflation, projections, Tiers tiers, sums,
        by_row=None,
    ):
        self.table, self.tiers, self.deflation, self.projections = table, tiers, deflation, projections
        self.width, self.rank, self.n_columns = table.width, deflation.shape[1], len(steps) - 1
        self.priorities = np.zeros(stop - start, np.float32)
        Worker.__init__(self, tiers.message_size, Sampler(start, stop, seed, True, self.priorities), block)
        self.threshold, self.row_share, self.steps = threshold, 1.0 / n_rows_in_all, steps
        self.by_row, self.penalties = by_row, column_penalties(by_row)
        if by_row is None and (steps[:self.n_columns] == steps[0]).all():
            self.common_step, self.uneven_steps = steps[0], NULL
        else:
            self.common_step, self.uneven_steps = 1, &self.steps[0]
        n_sent = tiers.bounds[tiers.count]
        if sums is None:
            self.sums = np.zeros((len(steps) + self.rank) * self.width)
            self.agreed = np.zeros(n_sent * self.width)
        else:
            self.sums = sums.flatten()
            self.agreed = sums[np.asarray(tiers.columns)[:n_sent]].ravel()
        self.upcoming = unshared(block + ENTRIES_AHEAD, np.intp)
        self.sampler.fill(&self.upcoming[block], ENTRIES_AHEAD)
        self.reply, self.stride = unshared(self.size), self.width
        if tiers.count and self.width == 1 and self.uneven_steps != NULL and table.matrix.is_sparse:
            self.keep_steps_beside_sums()
        self.margins, self.slopes = unshared(2 * self.width), unshared(2 * self.width)
        self.values = unshared(table.matrix.longest_row + 1)
        self.columns = unshared(table.matrix.longest_row + 1, np.int32)

    cdef keep_steps_beside_sums(self):
        """One cache miss then fetches both."""
        if self.penalties != NULL or self.n_columns >= 2**30:  # a doubled column must fit its 32 bits
            return
        pairs = np.column_stack([self.sums[:self.n_columns], self.steps[:self.n_columns]])
        self.sums, self.stride = np.append(pairs, self.sums[self.n_columns:]), 2
        self.uneven_steps = &self.sums[1]

    cdef void share_memory(self, Server server):
        self.sums = (<LocalStepServer?> server).g

    cdef void read(self, const double *state) noexcept nogil:
        memcpy(&self.reply[0], state, self.size * sizeof(double))
        self.informed = True

    cdef int visit(self) except -1 nogil:
        cdef Py_ssize_t t, ahead
        cdef Py_ssize_t *rows = &self.upcoming[0]
        cdef double stiffness
        if self.reply[<Py_ssize_t> TURN] >= 0:
            self.take_reply()
        self.motion = 0
        memmove(rows, rows + self.n_drawn, ENTRIES_AHEAD * sizeof(Py_ssize_t))
        memcpy(rows + ENTRIES_AHEAD, &self.drawn[0], self.n_drawn * sizeof(Py_ssize_t))
        for t in range(self.n_drawn):
            ahead = rows[t + ENTRIES_AHEAD]
            self.table.prefetch_entry(ahead)
            prefetch(&self.priorities[ahead - self.sampler.start])
            if self.rank:
                prefetch_bytes(&self.projections[ahead - self.sampler.start, 0], self.rank * sizeof(double))
            stiffness = self.step(rows[t], rows[t + 1], rows[t + ROWS_AHEAD])
            self.priorities[rows[t] - self.sampler.start] = stiffness
        self.h[<Py_ssize_t> TURN], self.h[<Py_ssize_t> MOTION] = self.turn, self.motion
        for t in range(self.tiers.count):
            self.write_changes(self.tiers.slice(t, self.turn))
        self.turn += 1
        return 0

    cdef void write_changes(self, Slice part) noexcept nogil:
        cdef Py_ssize_t p, k, width = self.width
        cdef const int32_t *columns = &self.tiers.columns[0]
        cdef const double *sums = &self.sums[0]
        cdef double *agreed = &self.agreed[0]
        cdef double *changes = &self.h[0] + part.offset
        for p in range(part.start, part.stop):
            for k in range(width):
                changes[k] = sums[columns[p] * self.stride + k] - agreed[p * width + k]
                agreed[p * width + k] = sums[columns[p] * self.stride + k]
            changes += width

    cdef void take_reply(self) noexcept nogil:
        cdef Py_ssize_t tier, p, k, width = self.width
        cdef int64_t turn = <int64_t> self.reply[<Py_ssize_t> TURN]
        cdef bint lacks_our_latest = self.reply[<Py_ssize_t> LATEST_TURN] < self.turn - 1
        cdef const int32_t *columns = &self.tiers.columns[0]
        cdef double *sums = &self.sums[0]
        cdef double *agreed = &self.agreed[0]
        cdef double *news
        cdef Row direction
        cdef Slice part
        for tier in range(self.tiers.count):
            part = self.tiers.slice(tier, turn)
            news = &self.reply[0] + part.offset
            if lacks_our_latest and self.tiers.periods[tier] == 1:
                vector_add(&self.h[part.offset], 1, news, part.size)
            for p in range(part.start, part.stop):
                for k in range(width):
                    news[k], agreed[p * width + k] = news[k] - agreed[p * width + k], news[k]
                    sums[columns[p] * self.stride + k] += news[k]
                # The projections must match this worker's own sums, or the stiff directions would not cancel.
                if p < self.deflation.shape[0]:
                    direction = dense_row(&self.deflation[p, 0], self.rank)
                    simd.add_many(&direction, news, width, sums + self.n_columns * self.stride + width)
                news += width

    cdef double step(self, Py_ssize_t i, Py_ssize_t next_row, Py_ssize_t upcoming) noexcept nogil:
        """Renew one row's entry. Returns the row's stiffness: how strongly its own step acts back on it."""
        cdef Py_ssize_t k, width = self.width
        cdef double *sums = &self.sums[0]
        cdef double *intercepts = sums + self.n_columns * self.stride
        cdef double *entry = &self.table.entries[i, 0]
        cdef double *margins = &self.margins[0]
        cdef double *slopes = &self.slopes[0]
        cdef double share = self.table.weights[i] * self.row_share
        cdef double bias = self.table.bias, intercept_step = bias * self.steps[self.n_columns]
        cdef double length, curvature, change = 0
        cdef Row row, projections = dense_row(&self.projections[i - self.sampler.start, 0], self.rank)
        self.table.matrix.load(i, &row, &self.values[0], &self.columns[0])
        if self.stride != width:
            double_columns(&row, &self.columns[0])
        for k in range(width):
            margins[k] = slopes[k] = 0
        if self.penalties == NULL:
            length = simd.prox_dot(&row, sums, self.uneven_steps, width, self.threshold, margins)
        else:
            length = self.prox_dot_by_column(&row, margins)
        # The rest of the step finds its data in cache, which leaves the memory system free for this.
        self.table.matrix.prefetch_model(next_row, sums, self.stride)
        self.table.matrix.prefetch_values(upcoming)
        length = length * self.common_step + intercept_step
        if self.rank:
            length -= simd.prox_dot(&projections, intercepts + width, NULL, width, 0, slopes)
            length = max(length, 0.0)
        for k in range(width):
            margins[k] = margins[k] * self.common_step + intercept_step * intercepts[k] - slopes[k]
        self.table.add_offset(i, margins)
        curvature = self.table.loss.settle(margins, self.table.targets[i], entry, share * length, slopes)
        for k in range(width):
            entry[k], slopes[k] = slopes[k], share * (entry[k] - slopes[k])
            intercepts[k] += bias * slopes[k]
            change += slopes[k] * slopes[k]
        self.table.matrix.prefetch_columns(upcoming)
        if change != 0:
            simd.add_many(&row, slopes, width, sums)
            if self.rank:
                simd.add_many(&projections, slopes, width, intercepts + width)
            self.motion += change * length
        return share * length * curvature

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
                total = self.sums[column * width + k]
                unbounded = self.steps[column] * shrink(total, penalty.threshold)
                coefficient = clamp(unbounded, penalty.lower, penalty.upper)
                margins[k] += row.values[t] * coefficient
                moves |= (fabs(total) >= penalty.threshold) & (coefficient == unbounded)
            length += self.steps[column] * row.values[t] * row.values[t] * moves
        return length


@cython.final
cdef class LocalStepServer(Server):
    """SAGA's step, for a whole block of local steps.

    A message changes the sums as it did on the worker, and the table's mean by as much the other way, so it
    leaves the anchors alone. The rest of each row's step, along the mean and the penalty, is added up and
    applied here as a pull on the anchors, `pulls_per_epoch` times an epoch. It is zero on a column whose step
    is 1 / l2, and so on all but the tiers' first `n_pulled`. `paced` scales it by p_min / p_j.
    """

    cdef public double motion
    cdef double[::1] g, anchors, work
    cdef const double[::1] steps
    cdef const double[:, ::1] deflation, by_row
    cdef const ColumnPenalty *penalties  # NULL if l1 and l2 say all
    cdef Tiers tiers
    # Where the tiers' column p is in g. Slices are contiguous there, unless workers use it as their own.
    cdef const int32_t[::1] places
    cdef int64_t[::1] turns, answered  # of each worker's latest message, and of its latest reply
    cdef Py_ssize_t width, n_pulled
    cdef double l1, l2, pull_owed, pull_interval
    cdef bint paced

    def __init__(
        self, Ledger ledger, Py_ssize_t n_rows, double l1, double l2, const double[::1] steps,
        const double[:, ::1] deflation, Tiers tiers, Py_ssize_t n_pulled, double pulls_per_epoch,
        bint synchronous, bint paced, by_row=None,
    ):
        Server.__init__(self, ledger, tiers.message_size, n_rows, synchronous)
        self.steps, self.deflation, self.tiers, self.width = steps, deflation, tiers, tiers.width
        self.l1, self.l2, self.n_pulled, self.paced = l1, l2, n_pulled, paced
        self.by_row, self.penalties = by_row, column_penalties(by_row)
        self.pull_interval = 1 / pulls_per_epoch - self.row_share  # a block may be a row short
        self.places = np.arange(len(tiers.columns), dtype=np.int32) if tiers.count else tiers.columns
        self.g = np.zeros((len(steps) + deflation.shape[1]) * self.width)
        self.anchors, self.work = np.zeros(n_pulled * self.width), np.empty(self.width)
        self.turns, self.answered = np.full((2, ledger.n_workers), -1, np.int64)

    cdef void apply(self, Py_ssize_t j, const double *h, Py_ssize_t n_rows, bint steps) noexcept nogil:
        cdef Py_ssize_t tier
        cdef Slice part
        self.turns[j] = <int64_t> h[<Py_ssize_t> TURN]
        self.motion += h[<Py_ssize_t> MOTION]
        for tier in range(self.tiers.count):
            part = self.tiers.slice(tier, self.turns[j])
            vector_add(h + part.offset, 1, &self.g[part.start * self.width], part.size)
        self.pull_owed += self.row_share * n_rows * (self.ledger.share(j) if self.paced else 1)
        if steps and self.pull_owed >= self.pull_interval:
            self.pull(min(self.pull_owed, 1.0))
            self.pull_owed = 0

    cdef const double *send(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t tier
        cdef Slice part
        self.answered[j] = min(self.answered[j] + 1, self.turns[j])
        self.x[<Py_ssize_t> TURN], self.x[<Py_ssize_t> LATEST_TURN] = self.answered[j], self.turns[j]
        for tier in range(self.tiers.count if self.turns[j] >= 0 else 0):
            part = self.tiers.slice(tier, self.answered[j])
            memcpy(&self.x[0] + part.offset, &self.g[part.start * self.width], part.size * sizeof(double))
        return Server.send(self, j)

    cdef inline ColumnPenalty penalty_of(self, Py_ssize_t column) noexcept nogil:
        if self.penalties != NULL:
            return self.penalties[column]
        if column == self.steps.shape[0] - 1:
            return ColumnPenalty(0, 0, -INFINITY, INFINITY)
        return ColumnPenalty(self.l1, self.l2, -INFINITY, INFINITY)

    cdef void pull(self, double length) noexcept nogil:
        """Move the anchors, and the sums with them, towards the ones at which x would rest."""
        cdef Py_ssize_t p, k, column, width = self.width
        cdef double *g
        cdef double *anchor = &self.anchors[0]
        cdef double move, step
        cdef ColumnPenalty penalty
        self.update_projections()
        for p in range(self.n_pulled):
            column, g = self.tiers.columns[p], &self.g[self.places[p] * width]
            penalty, step = self.penalty_of(column), self.steps[column]
            if p < self.deflation.shape[0]:
                self.deflate(p)
            for k in range(width):
                move = shrink(g[k], penalty.threshold)
                if not penalty.lower <= step * move <= penalty.upper:
                    move = clamp(step * move, penalty.lower, penalty.upper) / step
                move = move * (1 - penalty.curvature * step) - anchor[k]
                if p < self.deflation.shape[0]:
                    move += penalty.curvature * self.work[k]
                anchor[k] += length * move
                g[k] += length * move
            anchor += width
        if not self.tiers.count:  # the worker reads them here
            self.update_projections()

    cdef inline void deflate(self, Py_ssize_t p) noexcept nogil:
        """work = row p of W s."""
        cdef Row direction = dense_row(&self.deflation[p, 0], self.deflation.shape[1])
        cdef Py_ssize_t k, width = self.width
        for k in range(width):
            self.work[k] = 0
        simd.prox_dot(&direction, &self.g[self.steps.shape[0] * width], NULL, width, 0, &self.work[0])

    cdef void update_projections(self) noexcept nogil:
        cdef Py_ssize_t p, width = self.width, n_sums = self.steps.shape[0] * width
        cdef Row direction
        self.g[n_sums:] = 0
        for p in range(self.deflation.shape[0]):
            direction = dense_row(&self.deflation[p, 0], self.deflation.shape[1])
            simd.add_many(&direction, &self.g[self.places[p] * width], width, &self.g[n_sums])

    def shift(self, anchors, mean=0.0):
        """Add to the anchors, and to the table's mean."""
        columns, sums = np.asarray(self.tiers.columns), np.reshape(self.g, (-1, self.width))
        np.reshape(self.anchors, (-1, self.width))[:] += anchors[columns[:self.n_pulled]]
        change = (anchors - mean)[columns if self.tiers.count else slice(None)]
        sums[:len(change)] += change
        self.update_projections()

    def rebuild(self, const double[:, ::1] table_sum):
        """Make good the changes that workers on shared sums wrote over. Returns their squared length.

        Where there is an anchor it takes the correction, and the pull passes that on without a jolt.
        """
        cdef Py_ssize_t p, k, column, place, width = self.width
        cdef double *g = &self.g[0]
        cdef const double *totals = &table_sum[0, 0]
        cdef double[::1] kept = np.empty(self.n_pulled * width)
        cdef double lost, energy = 0
        with nogil:
            for p in range(self.n_pulled):
                for k in range(width):
                    place = self.places[p] * width + k
                    kept[p * width + k] = g[place]
                    g[place] -= self.anchors[p * width + k]
                    self.anchors[p * width + k] = kept[p * width + k] + self.row_share * totals[place]
            for column in range(self.steps.shape[0]):
                for place in range(column * width, (column + 1) * width):
                    lost = g[place] + self.row_share * totals[place]
                    energy += self.steps[column] * lost * lost
                    g[place] -= lost
            for p in range(self.n_pulled):
                memcpy(g + self.places[p] * width, &kept[p * width], width * sizeof(double))
            self.update_projections()
        return energy

    def sums(self):
        """A copy in the columns' own order, followed by the projections."""
        self.update_projections()
        stored = np.reshape(self.g, (-1, self.width))
        if not self.tiers.count:
            return stored.copy()
        sums = np.zeros_like(stored)
        sums[np.asarray(self.tiers.columns)] = stored[:len(self.places)]
        sums[len(self.steps):] = stored[len(self.steps):]
        return sums

    def table_mean(self):
        mean = -self.sums()[:len(self.steps)]
        mean[np.asarray(self.tiers.columns)[:self.n_pulled]] += np.reshape(self.anchors, (-1, self.width))
        return mean

    def model(self):
        cdef double[::1] model = self.sums()[:len(self.steps)].ravel()
        cdef Py_ssize_t p, k, column, width = self.width
        cdef double *x = &model[0]
        cdef ColumnPenalty penalty
        with nogil:
            for column in range(self.steps.shape[0]):
                penalty = self.penalty_of(column)
                for k in range(column * width, (column + 1) * width):
                    x[k] = self.steps[column] * shrink(x[k], penalty.threshold)
                    x[k] = clamp(x[k], penalty.lower, penalty.upper)
            for p in range(self.deflation.shape[0]):
                self.deflate(p)
                vector_add(&self.work[0], -1, x + self.tiers.columns[p] * width, width)
        return model.base
