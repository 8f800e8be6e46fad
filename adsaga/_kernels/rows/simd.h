/* Row primitives, compiled once for any CPU and once for AVX2 with FMA, and chosen at run time. */
#ifndef ADSAGA_SIMD_H
#define ADSAGA_SIMD_H

#include <math.h>
#include <sched.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Four numbers at a time: one AVX2 register, or two of SSE2 or NEON. */
typedef double Lanes __attribute__((vector_size(32), aligned(8), may_alias));
typedef float Singles __attribute__((vector_size(16), aligned(4), may_alias));
typedef int64_t Masks __attribute__((vector_size(32)));

/* One row of the data, as every kernel sees it. `columns` is NULL for a dense row. */
typedef struct {
    const double *values;
    const int32_t *columns;
    ptrdiff_t length;
} Row;

/* Changes on their way between ranks, which share a scale. */
enum { GROUP_SIZE = 64 };
typedef struct {
    double scale;
    int8_t steps[GROUP_SIZE];
} ChangeGroup;

typedef struct {
    const char *name;
    double (*dot)(const Row *, const double *);
    double (*squared_norm)(const Row *, const double *);
    void (*add)(const Row *, double, double *);
    void (*add_and_fetch)(const Row *, double, double *, const int32_t *, ptrdiff_t);
    void (*dot_rows)(const Row *, ptrdiff_t, const double *, double, double *);
    void (*add_rows)(const Row *, ptrdiff_t, const double *, double *);
    void (*add_half_outer)(const Row *, double, ptrdiff_t, double *);
    double (*dot_many)(const Row *, const double *, const double *, ptrdiff_t, double *);
    void (*add_many)(const Row *, const double *, ptrdiff_t, double *);
    void (*add_product)(const double *, ptrdiff_t, ptrdiff_t, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, double *);
    void (*take_rows)(const void *, int, ptrdiff_t, const double *, const ptrdiff_t *, const double *, ptrdiff_t,
                      ptrdiff_t, double *);
    void (*dot_block)(const double *, ptrdiff_t, ptrdiff_t, ptrdiff_t, const double *, const double *, double, double *);
    double (*add_block)(const double *, ptrdiff_t, ptrdiff_t, ptrdiff_t, const double *, const double *, double *);
    void (*add_lower_gram)(const double *, ptrdiff_t, ptrdiff_t, double *);
    double (*dot_and_add)(const void *, const void *, int, ptrdiff_t, const double *, const double *, double, double *);
    double (*prox_dot)(const Row *, const double *, const double *, ptrdiff_t, double, double *);
    double (*prox_dot_few_steps)(const Row *, const double *, const double *, uint32_t, double, double *);
    void (*widen)(const float *, ptrdiff_t, double *);
    void (*pad_with_ones)(const double *, ptrdiff_t, ptrdiff_t, double *);
    void (*subtract)(const Row *, const double *, double *);
    void (*add_moments)(const double *, ptrdiff_t, double, double *, double *);
    int (*tally)(const Row *, double, double, double *);
    ptrdiff_t (*pack)(const double *, ptrdiff_t, double *, int32_t *);
    void (*exp_nonpositive)(double *, ptrdiff_t);
    double (*softmax_slopes)(const double *, ptrdiff_t, ptrdiff_t, double *, double *);
    double (*softmax_move)(const double *, const double *, const double *, const double *, ptrdiff_t, ptrdiff_t, double,
                           double *, double *, double *);
    void (*log1p_unit)(double *, ptrdiff_t);
    void (*log_positive)(double *, ptrdiff_t);
    void (*growth)(const double *, const double *, double, const double *, ptrdiff_t, double *);
    void (*blend)(double, double *, double, const double *, ptrdiff_t);
    void (*sum)(const double *, const double *, ptrdiff_t, double *);
    void (*prox)(const double *, ptrdiff_t, double, double, double, double *);
    void (*exchange)(double *, double *, double *, ptrdiff_t, double *);
    void (*round_changes)(const double *, double *, ptrdiff_t, ChangeGroup *);
    void (*add_changes)(const ChangeGroup *, ptrdiff_t, double *const *, int);
} Primitives;

static inline void prefetch(const void *address) {
    __builtin_prefetch(address);
    __asm__ volatile(""); /* or GCC takes a function that only prefetches to do nothing, and drops its calls */
}

/* Takes a line from the core that wrote it last in one trip, where a read and then a write would take two. */
static inline void prefetch_to_write(const void *address) {
#if defined(__x86_64__)
    __asm__ volatile("prefetchw %0" : : "m"(*(const char *)address));
#else
    __builtin_prefetch(address, 1);
#endif
}

static inline void prefetch_bytes(const void *address, ptrdiff_t count) {
    for (ptrdiff_t offset = 0; offset < count + 63; offset += 64) prefetch((const char *)address + offset);
}

/* For what is held for far less time than it takes to wake a thread. Zero is unlocked. */
static inline void spin_lock(void *lock) {
    while (__atomic_test_and_set(lock, __ATOMIC_ACQUIRE))
        for (int spins = 0; __atomic_load_n((char *)lock, __ATOMIC_RELAXED); spins++)
            if (spins > 10000) sched_yield(); /* the holder has lost its core */
}

static inline void spin_unlock(void *lock) { __atomic_clear(lock, __ATOMIC_RELEASE); }

/* Soft thresholding: `value` moved towards zero by `by`, and no further. */
static inline double shrink(double value, double by) {
    double capped = value < by ? value : by;
    return value - (capped > -by ? capped : -by);
}

static inline uint64_t bits_of(double value) {
    uint64_t bits;
    memcpy(&bits, &value, 8);
    return bits;
}

static inline double from_bits(uint64_t bits) {
    double value;
    memcpy(&value, &bits, 8);
    return value;
}

/* c[0] + c[1] x + ..., as four sums in x^4. One chain of Horner's would keep the processor waiting. */
__attribute__((always_inline)) static inline double polynomial(const double *c, int n, double x) {
    double square = x * x, fourth = square * square, sums[4];
#pragma GCC unroll 4
    for (int k = 0; k < 4; k++) {
        int last = n - 1 - (n - 1 - k) % 4;
        sums[k] = c[last];
#pragma GCC unroll 4
        for (int t = last - 4; t >= 0; t -= 4) sums[k] = sums[k] * fourth + c[t];
    }
    return (sums[0] + x * sums[1]) + square * (sums[2] + x * sums[3]);
}

/* 2 atanh(s), by `n` terms after the first. */
__attribute__((always_inline)) static inline double twice_atanh(double s, int n) {
    static const double two_over_odd[] = {2.0 / 3,  2.0 / 5,  2.0 / 7,  2.0 / 9,  2.0 / 11, 2.0 / 13, 2.0 / 15, 2.0 / 17,
                                          2.0 / 19, 2.0 / 21, 2.0 / 23, 2.0 / 25, 2.0 / 27, 2.0 / 29, 2.0 / 31};
    return 2 * s + s * (s * s) * polynomial(two_over_odd, n, s * s);
}

/* exp(z) = *scale * (1 + the result), for |z| <= 700. The scale is 1 where |z| < log(2) / 2. */
__attribute__((always_inline)) static inline double split_exp(double z, double *scale) {
    static const double inverse_factorial[] = {
        1.0 / 2,     1.0 / 6,      1.0 / 24,      1.0 / 120,      1.0 / 720,       1.0 / 5040,
        1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600, 1.0 / 6227020800};
    const double rounder = 0x1.8p52; /* adding it leaves the nearest integer in the low bits */
    double rounded = z * 0x1.71547652b82fep0 + rounder, k = rounded - rounder;
    double r = z - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;
    *scale = from_bits((bits_of(rounded) + 1023) << 52);
    return r + r * r * polynomial(inverse_factorial, 12, r);
}

#define PRIMITIVE(name) portable_##name
#define TARGET
#define PATH_NAME "portable"
#include "primitives.h"
#undef PRIMITIVE
#undef TARGET
#undef PATH_NAME

#if defined(__x86_64__)
#define PRIMITIVE(name) avx2_##name
#define TARGET __attribute__((target("avx2,fma")))
#define PATH_NAME "avx2"
#include "primitives.h"
#endif

static Primitives choose_primitives(int force_portable) {
#if defined(__x86_64__)
    if (!force_portable && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return avx2_primitives;
#endif
    return portable_primitives;
}

#endif
