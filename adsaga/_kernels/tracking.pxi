# Newton's steps from one penalty to the next with one Hessian, where a step is too short for Python to steer.

import numpy as np


def track(
    Table table, ActiveSet active_set, const Py_ssize_t[::1] places, const double[::1] floors,
    const double[:, ::1] unit_terms, const double[::1] alphas, const double[:, ::1] start,
    double noise, double tol, double slowest, Py_ssize_t most_in_use,
):
    """For a loss with one output. It ends early once a step leaves over `slowest` of the decrement before
    it, or a model has over `most_in_use` coefficients.

    Returns for each alpha that it finished the model and the step that is left, the margins and slopes,
    the loss, the objective and the number of steps; and last the best model for the next alpha.
    """
    cdef Py_ssize_t j, n_done = 0, n_in_use = 0, size = start.shape[0], n_rows = table.matrix.n_rows
    cdef CholeskyFactor factor = active_set.factor
    cdef Batch batch = Batch(table.matrix, 1, table.bias)
    arrays = [np.zeros((alphas.shape[0], length)) for length in (size, size, n_rows, n_rows, 3)]
    cdef double[:, ::1] models = arrays[0], moves = arrays[1], all_margins = arrays[2]
    cdef double[:, ::1] all_slopes = arrays[3], records = arrays[4], terms = np.array(unit_terms)
    cdef double[:, ::1] x = np.array(start), target = np.array(start), scales = np.empty((MAX_BATCH, 1))
    cdef double[:, ::1] move = np.zeros((size, 1)), gradient = np.empty((size, 1))
    cdef double[:, ::1] margins = np.empty((n_rows, 1)), slopes = np.empty((n_rows, 1))
    cdef double loss, objective, decrement, before
    cdef bint is_solved = True
    with nogil:
        loss = mean_loss(table, batch, x, margins, slopes, scales, gradient)
        while is_solved and n_done < alphas.shape[0] and n_in_use <= most_in_use:
            for j in range(size):
                terms[0, j] = alphas[n_done] * unit_terms[0, j]
                terms[1, j] = alphas[n_done] * unit_terms[1, j]
            factor.set_ridge(&places[0], &terms[1, 0], &floors[0])
            objective, before = loss + penalty_at(x, terms), INFINITY
            while True:
                decrement = fabs(active_set.step(places, x, gradient, terms, noise, target, move))
                is_solved, n_in_use = decrement < tol * objective, 0
                for j in range(size):
                    is_solved &= x[j, 0] == 0 or target[j, 0] != 0
                    n_in_use += x[j, 0] != 0
                if is_solved or not decrement < slowest * before:
                    break
                loss, before = mean_loss(table, batch, target, margins, slopes, scales, gradient), decrement
                if not loss + penalty_at(target, terms) < objective:
                    break
                x[:, :], objective = target, loss + penalty_at(target, terms)
                records[n_done, 2] += 1
            if is_solved:
                models[n_done, :], moves[n_done, :] = x[:, 0], move[:, 0]
                records[n_done, 0], records[n_done, 1] = loss, objective
                all_margins[n_done, :], all_slopes[n_done, :] = margins[:, 0], slopes[:, 0]
                n_done += 1
    return *[array[:n_done] for array in arrays], np.asarray(x)


cdef double mean_loss(
    Table table, Batch batch, const double[:, ::1] x, double[:, ::1] margins, double[:, ::1] slopes,
    double[:, ::1] scales, double[:, ::1] gradient,
) noexcept nogil:
    cdef Py_ssize_t j, n_rows = margins.shape[0]
    gradient[:, :] = 0
    cdef double total = table.sweep(batch, 0, n_rows, x, margins, slopes, scales, &gradient[0, 0])
    for j in range(gradient.shape[0]):
        gradient[j, 0] /= n_rows
    return total / n_rows
