/* Primitives for dense rows that fit in a few vectors. A block holds them `stride` apart, a multiple of 4. */

/* block[i] = scales[i] * (row rows[i] of `values`, less the centres), where NULL scales are all 1 */
TARGET static void PRIMITIVE(take_rows)(const void *values, int single, ptrdiff_t n, const double *centres,
                                        const ptrdiff_t *rows, const double *scales, ptrdiff_t count,
                                        ptrdiff_t stride, double *restrict block) {
    for (ptrdiff_t i = 0; i < count; i++, block += stride) {
        const float *singles = (const float *)values + rows[i] * n;
        const double *doubles = (const double *)values + rows[i] * n;
        double scale = scales ? scales[i] : 1;
#define STORED(t) (single ? __builtin_convertvector(*(const Singles *)(singles + (t)), Lanes) : LANES(doubles + (t)))
#define TAKE(t) LANES(block + (t)) = scale * (STORED(t) - LANES(centres + (t)))
        if (n < 4) {
            for (ptrdiff_t t = 0; t < n; t++) block[t] = scale * ((single ? singles[t] : doubles[t]) - centres[t]);
            continue;
        }
        for (ptrdiff_t t = 0; t + 4 < n; t += 4) TAKE(t);
        TAKE(n - 4);
#undef TAKE
#undef STORED
    }
}

UNROLLED void PRIMITIVE(dot_block_vectors)(const double *block, ptrdiff_t count, const double *x,
                                           double *restrict margins, int n_vectors) {
    for (ptrdiff_t i = 0; i < count; i++, block += 4 * n_vectors) {
        Lanes sum = LANES(block) * LANES(x);
        for (int v = 1; v < n_vectors; v++) sum += LANES(block + 4 * v) * LANES(x + 4 * v);
        margins[i] = (sum[0] + sum[2]) + (sum[1] + sum[3]);
    }
}

/* margins = block @ x */
TARGET static void PRIMITIVE(dot_block)(const double *block, ptrdiff_t count, ptrdiff_t stride, const double *x,
                                        double *margins) {
#define CALL(n_vectors) PRIMITIVE(dot_block_vectors)(block, count, x, margins, n_vectors)
    FOR_VECTORS(stride / 4, CALL)
#undef CALL
}
