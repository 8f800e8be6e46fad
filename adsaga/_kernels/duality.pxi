# The penalty's share of a duality gap. Each coefficient w has the penalty threshold |w| + curvature w^2 / 2,
# within its limits.

from libc.math cimport INFINITY, fabs


cdef struct Term:
    double threshold, curvature, lower, upper


cdef inline double fenchel_young(const Term *term, double w, double v) noexcept nogil:
    """How far penalty(w) + v w is above its least, in a form in which little cancels."""
    cdef double best = shrink(-v, term.threshold), side
    if best != 0:
        best = best / term.curvature if term.curvature > 0 else best * INFINITY
    best = min(max(best, term.lower), term.upper)
    if fabs(best) == INFINITY:
        return INFINITY
    side = 1 if best > 0 or (best == 0 and w > 0) else -1
    return (
        (w - best) * (v + side * term.threshold + term.curvature * (w + best) / 2)
        + term.threshold * (fabs(w) - side * w)
    )


cdef inline double nearest_optimal(const Term *term, double w, double v) noexcept nogil:
    """The correlation nearest to v at which w is optimal."""
    cdef double least = -term.curvature * w + (term.threshold if w < 0 else -term.threshold)
    cdef double most = -term.curvature * w + (-term.threshold if w > 0 else term.threshold)
    return min(max(v, -INFINITY if w >= term.upper else least), INFINITY if w <= term.lower else most)


def penalty_value(const double[:, ::1] x, const double[:, ::1] terms):
    """`terms` has a row for each field of a Term, and a column for each row of x."""
    return penalty_at(x, terms)


cdef double penalty_at(const double[:, ::1] x, const double[:, ::1] terms) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef double total = 0
    for j in range(x.shape[0]):
        for k in range(x.shape[1]):
            total += fabs(x[j, k]) * (terms[0, j] + terms[1, j] * fabs(x[j, k]) / 2)
    return total


def penalty_gap(
    const double[:, ::1] x, const double[:, ::1] correlations, const double[:, ::1] terms,
    const double[::1] lengths, double noise, double scale,
):
    """The sum of the gaps with the correlations times `scale`, and the scale at which none is infinite.

    A correlation is known only to within `noise` times its column's length. So it may be moved that far, at
    the price of that move times its coefficient.
    """
    cdef Py_ssize_t j, k
    cdef double total = 0, feasible = 1, w, v, optimal, gap
    cdef Term term
    with nogil:
        for j in range(x.shape[0]):
            term = Term(terms[0, j], terms[1, j], terms[2, j], terms[3, j])
            for k in range(x.shape[1]):
                w, v = x[j, k], scale * correlations[j, k]
                if w == 0 and fabs(v) <= term.threshold:
                    continue
                gap, optimal = fenchel_young(&term, w, v), nearest_optimal(&term, w, v)
                if fabs(optimal - v) <= noise * lengths[j]:
                    gap = min(gap, fabs((optimal - v) * w))
                elif term.threshold > 0 and fabs(term.upper if v < 0 else term.lower) == INFINITY:
                    feasible = min(feasible, term.threshold / fabs(v) * (1 - 4e-16))
                total += gap
    return total, feasible
