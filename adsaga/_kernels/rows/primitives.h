/* The body of each row primitive. simd.h includes this file once for each instruction set.
 *
 * `omp simd` lets the compiler reorder one sum, which -ffast-math would allow everywhere.
 * Sparse loops are unrolled by hand instead, since gather instructions lose to plain loads. */

#define KEEP_SCALAR __asm__("") /* a vector loop's set-up costs more than a short sparse row */
#define LOOKAHEAD 8 /* entries between the prefetch of a column's outputs and their use */

/* row . x */
TARGET static double PRIMITIVE(dot)(const Row *row, const double *restrict x) {
    const double *restrict a = row->values;
    const int32_t *restrict at = row->columns;
    ptrdiff_t n = row->length, t = 0;
    double sum = 0;
    if (!at) {
        const Lanes *left = (const Lanes *)a, *right = (const Lanes *)x;
        Lanes even = {0}, odd = {0};
        for (; t + 8 <= n; t += 8, left += 2, right += 2) {
            even += left[0] * right[0];
            odd += left[1] * right[1];
        }
        even += odd;
        for (; t < n; t++) sum += a[t] * x[t];
        return sum + ((even[0] + even[1]) + (even[2] + even[3]));
    }
    double other = 0;
    for (; t + 2 <= n; t += 2) {
        sum += a[t] * x[at[t]];
        other += a[t + 1] * x[at[t + 1]];
        KEEP_SCALAR;
    }
    if (t < n) sum += a[t] * x[at[t]];
    return sum + other;
}

/* The sum of scales * value^2 */
TARGET static double PRIMITIVE(squared_norm)(const Row *row, const double *restrict scales) {
    const double *restrict a = row->values;
    const int32_t *restrict at = row->columns;
    ptrdiff_t n = row->length;
    double sum = 0;
    if (at) {
        for (ptrdiff_t t = 0; t < n; t++) {
            sum += a[t] * a[t] * scales[at[t]];
            KEEP_SCALAR;
        }
        return sum;
    }
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t t = 0; t < n; t++) sum += a[t] * a[t] * scales[t];
    return sum;
}

/* out[at] += scale * a, for four distinct columns. Rows share their frequent columns, so a processor learns to hold
 * each load back until the store before it is done. With the loads first, it waits once for all four. */
TARGET static inline __attribute__((always_inline)) void PRIMITIVE(add_four)(const int32_t *at, double scale,
                                                                             const double *a, double *out) {
    double *first = out + at[0], *second = out + at[1], *third = out + at[2], *fourth = out + at[3];
    Lanes sums = (Lanes){*first, *second, *third, *fourth} + scale * *(const Lanes *)a;
    *first = sums[0], *second = sums[1], *third = sums[2], *fourth = sums[3];
}

/* Wider sums go two at a time, for the same reason. An odd entry is its own partner, and is written twice. */
#define PARTNER(t, n) ((t) + ((t) + 1 < (n)))

TARGET static inline void PRIMITIVE(prefetch_pair)(const Row *row, ptrdiff_t t, const double *sums, ptrdiff_t width) {
    if (!row->columns || t + 1 >= row->length) return;
    prefetch(sums + row->columns[t] * width);
    prefetch(sums + row->columns[t + 1] * width);
}

/* out += scale * row. Whatever adds a row needs its columns to be distinct, which `tally` checks. */
TARGET static void PRIMITIVE(add)(const Row *row, double scale, double *restrict out) {
    const double *restrict a = row->values;
    const int32_t *restrict at = row->columns;
    ptrdiff_t t = 0, n = row->length;
    if (!at) {
        for (; t < n; t++) out[t] += scale * a[t];
        return;
    }
    for (; t + 4 <= n; t += 4) PRIMITIVE(add_four)(at + t, scale, a + t, out);
    for (; t < n; t++) out[at[t]] += scale * a[t];
}

/* `add` for a sparse row whose sums are in cache, which leaves the memory free to fetch those of the `next`. */
TARGET static void PRIMITIVE(add_and_fetch)(const Row *row, double scale, double *restrict out, const int32_t *next,
                                            ptrdiff_t n_next) {
    const double *restrict a = row->values;
    const int32_t *restrict at = row->columns;
    ptrdiff_t t = 0, n = row->length;
    for (; t + 4 <= n; t += 4) {
        if (t + 4 <= n_next)
            for (int lane = 0; lane < 4; lane++) prefetch(out + next[t + lane]);
        PRIMITIVE(add_four)(at + t, scale, a + t, out);
    }
    for (; t < n; t++) out[at[t]] += scale * a[t];
}

/* `dot` and `add` for a batch. On a short row, a call through a pointer takes as long as the row. */
TARGET __attribute__((flatten)) static void PRIMITIVE(dot_rows)(const Row *rows, ptrdiff_t count, const double *x,
                                                                double intercept, double *margins) {
    for (ptrdiff_t i = 0; i < count; i++) margins[i] = PRIMITIVE(dot)(rows + i, x) + intercept;
}

TARGET __attribute__((flatten)) static void PRIMITIVE(add_rows)(const Row *rows, ptrdiff_t count,
                                                                const double *scales, double *out) {
    for (ptrdiff_t i = 0; i < count; i++)
        if (scales[i] != 0) PRIMITIVE(add)(rows + i, scales[i], out);
}

/* Adds each product of two of a sparse row's entries to `half` once, on either side of the diagonal.
 * Two lines of `half` are written at a time, which halves the loads of the row. */
TARGET static void PRIMITIVE(add_half_outer)(const Row *row, double weight, ptrdiff_t size, double *half) {
    const double *restrict a = row->values;
    const int32_t *restrict at = row->columns;
    ptrdiff_t t = row->length % 2;
    if (t) half[at[0] * (size + 1)] += weight * a[0] * a[0];
    for (; t < row->length; t += 2) {
        double *first = half + at[t] * size, *second = half + at[t + 1] * size;
        double first_scale = weight * a[t], second_scale = weight * a[t + 1];
        ptrdiff_t earlier = 0;
        for (; earlier + 4 <= t; earlier += 4) {
            int32_t four[] = {at[earlier], at[earlier + 1], at[earlier + 2], at[earlier + 3]};
            PRIMITIVE(add_four)(four, first_scale, a + earlier, first);
            PRIMITIVE(add_four)(four, second_scale, a + earlier, second);
        }
        for (; earlier < t; earlier++) {
            first[at[earlier]] += first_scale * a[earlier];
            second[at[earlier]] += second_scale * a[earlier];
        }
        first[at[t]] += first_scale * a[t];
        second[at[t]] += second_scale * a[t];
        second[at[t + 1]] += second_scale * a[t + 1];
    }
}

#include "outputs.h"
#include "narrow.h"

UNROLLED double PRIMITIVE(dot_and_add_as)(const void *row, const void *earlier, int single, ptrdiff_t n,
                                          const double *centres, const double *x, double scale, double *out) {
#define READ(from, t) ((single ? ((const float *)from)[t] : ((const double *)from)[t]) - (centres ? centres[t] : 0))
#define STORED(from, t) \
    (single ? __builtin_convertvector(*(Singles *)((float *)from + t), Lanes) : LANES((double *)from + t))
#define READ_LANES(from, t) (STORED(from, t) - (centres ? LANES(centres + t) : (Lanes){0}))
    Lanes even = {0}, odd = {0};
    double sum = 0;
    ptrdiff_t t = 0;
    for (; t + 8 <= n; t += 8) {
        __builtin_prefetch((const char *)row + t * (single ? 4 : 8) + 2048);
        Lanes first = READ_LANES(earlier, t), second = READ_LANES(earlier, t + 4);
        if (x) even += READ_LANES(row, t) * LANES(x + t);
        if (x) odd += READ_LANES(row, t + 4) * LANES(x + t + 4);
        if (out) LANES(out + t) += scale * first;
        if (out) LANES(out + t + 4) += scale * second;
    }
    for (even += odd; t < n; t++) {
        if (x) sum += READ(row, t) * x[t];
        if (out) out[t] += scale * READ(earlier, t);
    }
    return sum + ((even[0] + even[1]) + (even[2] + even[3]));
#undef READ
#undef STORED
#undef READ_LANES
}

/* Returns row . x, and does out += scale * earlier, for two dense rows as they are stored, less any centres.
 * In one loop, the work on a row that is in cache hides behind the wait for one that is not.
 * Either x or out may be NULL. */
TARGET static double PRIMITIVE(dot_and_add)(const void *row, const void *earlier, int single, ptrdiff_t n,
                                            const double *centres, const double *x, double scale, double *out) {
#define WITH(single, centres, x, out) PRIMITIVE(dot_and_add_as)(row, earlier, single, n, centres, x, scale, out)
#define CALL(...) (!x ? WITH(__VA_ARGS__, NULL, out) : !out ? WITH(__VA_ARGS__, x, NULL) : WITH(__VA_ARGS__, x, out))
    if (centres) return single ? CALL(1, centres) : CALL(0, centres);
    return single ? CALL(1, NULL) : CALL(0, NULL);
#undef CALL
#undef WITH
}

/* The single-output case of prox_dot, spelled out in vectors: left to themselves, compilers branch on the
 * threshold, and the branch is a coin toss. It is inlined once for each choice of NULL arguments. */
TARGET static inline __attribute__((always_inline)) double PRIMITIVE(prox_dot_one)(
    const double *a, const int32_t *at, ptrdiff_t n, const double *sums, const double *steps,
    ptrdiff_t last, double threshold, double *margin) {
#define STEP(j) steps[last >= 0 && (j) > last ? last : (j)]
    Lanes margins = {0}, reaches = {0}, limit = {threshold, threshold, threshold, threshold};
    ptrdiff_t t = 0;
    for (; t + 4 <= n; t += 4) {
        if (at && t + 4 * LOOKAHEAD + 4 <= n)
            for (int lane = 0; lane < 4; lane++) prefetch(sums + at[t + 4 * LOOKAHEAD + lane]);
        ptrdiff_t j0 = at ? at[t] : t, j1 = at ? at[t + 1] : t + 1;
        ptrdiff_t j2 = at ? at[t + 2] : t + 2, j3 = at ? at[t + 3] : t + 3;
        Lanes values = *(const Lanes *)(a + t), scaled = values;
        Lanes sum = {sums[j0], sums[j1], sums[j2], sums[j3]};
        if (steps) scaled *= (Lanes){STEP(j0), STEP(j1), STEP(j2), STEP(j3)};
        Masks sign = (Masks)sum & INT64_MIN, moves = (Lanes)((Masks)sum ^ sign) >= limit;
        scaled = (Lanes)((Masks)scaled & moves);
        margins += scaled * (sum - (Lanes)((Masks)limit | sign));
        reaches += scaled * values;
    }
    double reach = (reaches[0] + reaches[1]) + (reaches[2] + reaches[3]);
    *margin += (margins[0] + margins[1]) + (margins[2] + margins[3]);
    for (; t < n; t++) {
        ptrdiff_t j = at ? at[t] : t;
        double scaled = steps ? a[t] * STEP(j) : a[t];
        *margin += scaled * shrink(sums[j], threshold);
        reach += scaled * a[t] * (fabs(sums[j]) >= threshold);
    }
    return reach;
#undef STEP
}

/* prox_dot for one output and a sparse row, if all steps from the `last` on are equal. The rest stay in cache. */
TARGET static double PRIMITIVE(prox_dot_few_steps)(const Row *row, const double *sums, const double *steps,
                                                   uint32_t last, double threshold, double *margin) {
    if (!row->columns || !steps) __builtin_unreachable();
    return PRIMITIVE(prox_dot_one)(row->values, row->columns, row->length, sums, steps, last, threshold, margin);
}

/* margins += row . (steps * shrink(sums, threshold)), where NULL steps are all 1. Returns the sum of
 * step * value^2 over the columns that the threshold does not hold at zero. */
TARGET static double PRIMITIVE(prox_dot)(const Row *row, const double *restrict sums,
                                          const double *restrict steps, ptrdiff_t width, double threshold,
                                          double *restrict margins) {
    const double *a = row->values;
    const int32_t *at = row->columns;
    ptrdiff_t n = row->length;
    if (width == 1 && at)
        return steps ? PRIMITIVE(prox_dot_one)(a, at, n, sums, steps, -1, threshold, margins)
                     : PRIMITIVE(prox_dot_one)(a, at, n, sums, NULL, -1, threshold, margins);
    if (width == 1)
        return steps ? PRIMITIVE(prox_dot_one)(a, NULL, n, sums, steps, -1, threshold, margins)
                     : PRIMITIVE(prox_dot_one)(a, NULL, n, sums, NULL, -1, threshold, margins);
    if (threshold == 0) return PRIMITIVE(dot_many)(row, sums, steps, width, margins);
    double reach = 0;
    for (ptrdiff_t t = 0; t < n; t++) {
        if (at && t + LOOKAHEAD < n) prefetch_bytes(sums + at[t + LOOKAHEAD] * width, 8 * width);
        ptrdiff_t j = at ? at[t] : t;
        const double *sum = sums + j * width;
        double scaled = steps ? a[t] * steps[j] : a[t];
        int64_t moves = 0;
        for (ptrdiff_t k = 0; k < width; k++) {
            margins[k] += scaled * shrink(sum[k], threshold);
            moves |= fabs(sum[k]) >= threshold;
        }
        reach += scaled * a[t] * (double)moves;
    }
    return reach;
}

TARGET static void PRIMITIVE(widen)(const float *restrict values, ptrdiff_t n, double *restrict out) {
    for (ptrdiff_t t = 0; t < n; t++) out[t] = values[t];
}

/* out = the stored values, and then ones up to a length of n */
TARGET static void PRIMITIVE(pad_with_ones)(const double *restrict values, ptrdiff_t n_stored, ptrdiff_t n,
                                            double *restrict out) {
    const Lanes ones = {1, 1, 1, 1};
    if (n < 4) {
        for (ptrdiff_t t = 0; t < n; t++) out[t] = t < n_stored ? values[t] : 1;
        return;
    }
    /* A last vector that overlaps the one before it spares a loop whose length cannot be predicted. */
    for (ptrdiff_t t = n_stored; t + 4 < n; t += 4) {
        *(Lanes *)(out + t) = ones;
        KEEP_SCALAR;
    }
    *(Lanes *)(out + n - 4) = ones;
    if (n_stored < 4) {
        for (ptrdiff_t t = 0; t < n_stored; t++) {
            out[t] = values[t];
            KEEP_SCALAR;
        }
        return;
    }
    for (ptrdiff_t t = 0; t + 4 < n_stored; t += 4) {
        *(Lanes *)(out + t) = *(const Lanes *)(values + t);
        KEEP_SCALAR;
    }
    *(Lanes *)(out + n_stored - 4) = *(const Lanes *)(values + n_stored - 4);
}

/* out = the row's values less their columns' centres; `out` may be the row's own values */
TARGET static void PRIMITIVE(subtract)(const Row *row, const double *restrict centres, double *out) {
    const double *a = row->values;
    ptrdiff_t n = row->length;
    if (row->columns) {
        for (ptrdiff_t t = 0; t < n; t++) out[t] = a[t] - centres[row->columns[t]];
        return;
    }
#pragma omp simd
    for (ptrdiff_t t = 0; t < n; t++) out[t] = a[t] - centres[t];
}

TARGET static void PRIMITIVE(add_moments)(const double *restrict a, ptrdiff_t n, double weight,
                                          double *restrict sums, double *restrict squares) {
    for (ptrdiff_t t = 0; t < n; t++) {
        sums[t] += weight * a[t];
        squares[t] += weight * a[t] * a[t];
    }
}

/* Adds a sparse row to its columns' tallies: weighted sum, weighted squares, count, and the `mark` of the
 * latest row to store the column. Returns whether this row stores a column twice. */
TARGET static int PRIMITIVE(tally)(const Row *row, double weight, double mark, double *tallies) {
#define WITH(before, a) ((Lanes)((Masks)before & ~marked) + fixed + (Lanes){weight * a, weight * a * a, 0, 0})
    const int32_t *at = row->columns;
    Masks repeats = {0}, marked = {0, 0, 0, -1};
    Lanes fixed = {0, 0, 1, mark}, *all = (Lanes *)tallies;
    ptrdiff_t n = row->length, n_twins = 0;
    for (ptrdiff_t t = 0; t < n; t += 2) {
        PRIMITIVE(prefetch_pair)(row, t + 6 * LOOKAHEAD, tallies, 4);
        ptrdiff_t next = PARTNER(t, n), j = at[t], k = at[next];
        Lanes first = all[j], second = all[k];
        double a = row->values[t], b = row->values[next];
        repeats |= (first == fixed) | (second == fixed);
        n_twins += j == k;
        all[j] = WITH(first, a), all[k] = WITH(second, b);
    }
    return repeats[3] != 0 || n_twins > n % 2;
#undef WITH
}

/* Writes the non-zeros of a dense row and returns their number. The outputs need room for n. */
TARGET static ptrdiff_t PRIMITIVE(pack)(const double *restrict a, ptrdiff_t n, double *restrict values,
                                        int32_t *restrict columns) {
    ptrdiff_t count = 0;
    for (ptrdiff_t first = 0; first < n; first += 64) {
        ptrdiff_t span = n - first < 64 ? n - first : 64;
        uint64_t filled = 0;
        for (ptrdiff_t t = 0; t < span; t++) filled |= (uint64_t)(a[first + t] != 0) << t;
        for (; filled; filled &= filled - 1, count++) {
            columns[count] = (int32_t)(first + __builtin_ctzll(filled));
            values[count] = a[columns[count]];
        }
    }
    return count;
}

/* exp in place, for arguments up to 0: 2^k times a Taylor polynomial on |r| <= ln(2) / 2. */
TARGET static void PRIMITIVE(exp_nonpositive)(double *restrict values, ptrdiff_t n) {
    for (ptrdiff_t t = 0; t < n; t++) {
        double z = values[t] < -700 ? -700 : values[t], scale, series = 1 + split_exp(z, &scale);
        values[t] = z > -300 ? series * scale : series * 0; /* flushed early: subnormal products are slow */
    }
}

#include "softmax.h"
#include "changes.h"

/* out = exp(log_level + rate * distance) - level, without cancellation. A level may also be given as 0. */
TARGET static void PRIMITIVE(growth)(const double *restrict levels, const double *restrict log_levels,
                                     double rate, const double *restrict distances, ptrdiff_t n,
                                     double *restrict out) {
    for (ptrdiff_t t = 0; t < n; t++) {
        double level = levels[t], exponent = rate * distances[t], whole = log_levels[t] + exponent;
        double reach = level > 0 ? 0.34 : 0, z = fabs(exponent) < reach ? exponent : whole;
        z = z < -700 ? -700 : z;
        double scale, series = split_exp(z > 700 ? 700 : z, &scale);
        double far = (1 + series) * (z > -700 ? scale : 0) - level;
        out[t] = fabs(exponent) < reach ? level * series : far;
    }
}

/* log(v) in place, for finite v > 0: its exponent, and a series as in log1p_unit. NaN stays NaN. */
TARGET static void PRIMITIVE(log_positive)(double *restrict values, ptrdiff_t n) {
    const uint64_t root_half = 0x3fe6a09e667f3bcd, one = 0x3ff0000000000000;
    for (ptrdiff_t t = 0; t < n; t++) {
        double v = values[t], lift = v < 1 ? 0x1p54 : 1, bias = v < 1 ? 1023 + 54 : 1023; /* for subnormals */
        uint64_t bits = bits_of(v * lift) + (one - root_half);
        double k = from_bits(bits >> 52 | bits_of(0x1p52)) - 0x1p52 - bias + (v - v);
        double m = from_bits((bits << 12 >> 12) + root_half);
        values[t] = k * 0x1.62e42feep-1 + (twice_atanh((m - 1) / (m + 1), 10) + k * 0x1.a39ef35793c76p-33);
    }
}

/* log(1 + v) in place, for v in [0, 1]: the series of 2 atanh(v / (2 + v)). */
TARGET static void PRIMITIVE(log1p_unit)(double *restrict values, ptrdiff_t n) {
    for (ptrdiff_t t = 0; t < n; t++) values[t] = twice_atanh(values[t] / (2 + values[t]), 15);
}

/* u = kept * u + weight * h */
TARGET static void PRIMITIVE(blend)(double kept, double *restrict u, double weight, const double *restrict h,
                                    ptrdiff_t n) {
    for (ptrdiff_t t = 0; t < n; t++) u[t] = kept * u[t] + weight * h[t];
}

TARGET static void PRIMITIVE(sum)(const double *restrict left, const double *restrict right, ptrdiff_t n,
                                  double *restrict out) {
    for (ptrdiff_t t = 0; t < n; t++) out[t] = left[t] + right[t];
}

/* The elastic net's proximal step */
TARGET static void PRIMITIVE(prox)(const double *restrict direction, ptrdiff_t n, double step,
                                   double threshold, double decay, double *restrict x) {
    if (threshold == 0)
        for (ptrdiff_t t = 0; t < n; t++) x[t] = (x[t] - step * direction[t]) * decay;
    else
        for (ptrdiff_t t = 0; t < n; t++) x[t] = shrink(x[t] - step * direction[t], threshold) * decay;
}

/* `own` and `shared` were both `agreed`, and have each changed since. All three get both changes. */
TARGET static void PRIMITIVE(exchange)(double *restrict shared, double *restrict own, double *restrict agreed,
                                       ptrdiff_t n, double *restrict news) {
    for (ptrdiff_t t = 0; t < n; t++) {
        news[t] = shared[t] - agreed[t];
        shared[t] = agreed[t] = own[t] += news[t];
    }
}

static const Primitives PRIMITIVE(primitives) = {
    PATH_NAME,
    PRIMITIVE(dot),
    PRIMITIVE(squared_norm),
    PRIMITIVE(add),
    PRIMITIVE(add_and_fetch),
    PRIMITIVE(dot_rows),
    PRIMITIVE(add_rows),
    PRIMITIVE(add_half_outer),
    PRIMITIVE(dot_many),
    PRIMITIVE(add_many),
    PRIMITIVE(add_product),
    PRIMITIVE(take_rows),
    PRIMITIVE(dot_block),
    PRIMITIVE(add_block),
    PRIMITIVE(add_lower_gram),
    PRIMITIVE(dot_and_add),
    PRIMITIVE(prox_dot),
    PRIMITIVE(prox_dot_few_steps),
    PRIMITIVE(widen),
    PRIMITIVE(pad_with_ones),
    PRIMITIVE(subtract),
    PRIMITIVE(add_moments),
    PRIMITIVE(tally),
    PRIMITIVE(pack),
    PRIMITIVE(exp_nonpositive),
    PRIMITIVE(softmax_slopes),
    PRIMITIVE(softmax_move),
    PRIMITIVE(log1p_unit),
    PRIMITIVE(log_positive),
    PRIMITIVE(growth),
    PRIMITIVE(blend),
    PRIMITIVE(sum),
    PRIMITIVE(prox),
    PRIMITIVE(exchange),
    PRIMITIVE(round_changes),
    PRIMITIVE(add_changes),
};
