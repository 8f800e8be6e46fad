# The row primitives of simd.h, and the choice between their two builds.

import os

from libc.stdint cimport int32_t


cdef extern from "_kernels/rows/simd.h" nogil:
    ctypedef struct Row:
        const double *values
        const int32_t *columns
        Py_ssize_t length

    enum:
        GROUP_SIZE

    ctypedef struct ChangeGroup:
        pass

    ctypedef struct Primitives:
        const char *name
        double (*dot)(const Row *, const double *) noexcept nogil
        double (*squared_norm)(const Row *, const double *) noexcept nogil
        void (*add)(const Row *, double, double *) noexcept nogil
        void (*add_and_fetch)(const Row *, double, double *, const int32_t *, Py_ssize_t) noexcept nogil
        void (*dot_rows)(const Row *, Py_ssize_t, const double *, double, double *) noexcept nogil
        void (*add_rows)(const Row *, Py_ssize_t, const double *, double *) noexcept nogil
        void (*add_half_outer)(const Row *, double, Py_ssize_t, double *) noexcept nogil
        double (*dot_many)(const Row *, const double *, const double *, Py_ssize_t, double *) noexcept nogil
        void (*add_many)(const Row *, const double *, Py_ssize_t, double *) noexcept nogil
        void (*add_product)(
            const double *, Py_ssize_t, Py_ssize_t, Py_ssize_t, Py_ssize_t,
            const double *, Py_ssize_t, double *,
        ) noexcept nogil
        void (*take_rows)(
            const void *, bint, Py_ssize_t, const double *, const Py_ssize_t *, const double *,
            Py_ssize_t, Py_ssize_t, double *,
        ) noexcept nogil
        void (*dot_block)(
            const double *, Py_ssize_t, Py_ssize_t, Py_ssize_t,
            const double *, const double *, double, double *,
        ) noexcept nogil
        double (*add_block)(
            const double *, Py_ssize_t, Py_ssize_t, Py_ssize_t, const double *, const double *, double *
        ) noexcept nogil
        void (*add_lower_gram)(const double *, Py_ssize_t, Py_ssize_t, double *) noexcept nogil
        double (*dot_and_add)(
            const void *, const void *, bint, Py_ssize_t, const double *, const double *, double, double *
        ) noexcept nogil
        double (*prox_dot)(
            const Row *, const double *, const double *, Py_ssize_t, double, double *
        ) noexcept nogil
        double (*prox_dot_few_steps)(
            const Row *, const double *, const double *, unsigned int, double, double *
        ) noexcept nogil
        void (*widen)(const float *, Py_ssize_t, double *) noexcept nogil
        void (*pad_with_ones)(const double *, Py_ssize_t, Py_ssize_t, double *) noexcept nogil
        void (*subtract)(const Row *, const double *, double *) noexcept nogil
        void (*add_moments)(const double *, Py_ssize_t, double, double *, double *) noexcept nogil
        bint (*tally)(const Row *, double, double, double *) noexcept nogil
        Py_ssize_t (*pack)(const double *, Py_ssize_t, double *, int32_t *) noexcept nogil
        void (*exp_nonpositive)(double *, Py_ssize_t) noexcept nogil
        double (*softmax_slopes)(const double *, Py_ssize_t, Py_ssize_t, double *, double *) noexcept nogil
        double (*softmax_move)(
            const double *, const double *, const double *, const double *, Py_ssize_t, Py_ssize_t, double,
            double *, double *, double *,
        ) noexcept nogil
        void (*log1p_unit)(double *, Py_ssize_t) noexcept nogil
        void (*log_positive)(double *, Py_ssize_t) noexcept nogil
        void (*growth)(
            const double *, const double *, double, const double *, Py_ssize_t, double *
        ) noexcept nogil
        void (*blend)(double, double *, double, const double *, Py_ssize_t) noexcept nogil
        void (*sum)(const double *, const double *, Py_ssize_t, double *) noexcept nogil
        void (*prox)(const double *, Py_ssize_t, double, double, double, double *) noexcept nogil
        void (*exchange)(double *, double *, double *, Py_ssize_t, double *) noexcept nogil
        void (*round_changes)(const double *, double *, Py_ssize_t, ChangeGroup *) noexcept nogil
        void (*add_changes)(const ChangeGroup *, Py_ssize_t, double **, int) noexcept nogil

    Primitives choose_primitives(bint force_portable)
    void prefetch(const void *address)
    void prefetch_to_write(const void *address)
    void prefetch_bytes(const void *address, Py_ssize_t count)
    void spin_lock(void *lock)
    void spin_unlock(void *lock)
    double shrink(double value, double by)


cdef Primitives simd = choose_primitives(os.environ.get("ADSAGA_PORTABLE", "0") not in ("", "0"))

INSTRUCTION_SET = simd.name.decode()
LANES = 4  # numbers in a vector


cdef inline Row dense_row(const double *values, Py_ssize_t length) noexcept nogil:
    cdef Row row
    row.values, row.columns, row.length = values, NULL, length
    return row


cdef inline double vector_dot(const double *left, const double *right, Py_ssize_t length) noexcept nogil:
    cdef Row row = dense_row(left, length)
    return simd.dot(&row, right)


cdef inline void vector_add(const double *values, double scale, double *out, Py_ssize_t n) noexcept nogil:
    cdef Row row = dense_row(values, n)
    simd.add(&row, scale, out)
