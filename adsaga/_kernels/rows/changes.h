/* The primitives for changes in 8 bits. primitives.h includes this file, and changes.pxi has the method. */

/* Round values - agreed into groups, and add to `agreed` what those stand for. */
TARGET static void PRIMITIVE(round_changes)(const double *restrict values, double *restrict agreed,
                                            ptrdiff_t count, ChangeGroup *restrict group) {
    for (; count > 0; count -= GROUP_SIZE, values += GROUP_SIZE, agreed += GROUP_SIZE, group++) {
        int size = count < GROUP_SIZE ? count : GROUP_SIZE;
        double changes[GROUP_SIZE];
        for (int t = 0; t < size; t++) changes[t] = values[t] - agreed[t];
        for (int t = size; t < GROUP_SIZE; t++) changes[t] = 0;
        double largest = 1e-300; /* the floor keeps the inverse finite */
#pragma omp simd reduction(max : largest)
        for (int t = 0; t < GROUP_SIZE; t++) largest = fabs(changes[t]) > largest ? fabs(changes[t]) : largest;
        /* Without its last byte, its products with steps are exact, and both ends agree with or without FMA. */
        double scale = group->scale = from_bits(bits_of(largest / INT8_MAX) >> 8 << 8), inverse = 1 / scale;
        int32_t steps[GROUP_SIZE]; /* the cast rounds down what is positive */
        for (int t = 0; t < GROUP_SIZE; t++) steps[t] = (int32_t)(changes[t] * inverse + 128.5) - 128;
        for (int t = 0; t < GROUP_SIZE; t++) group->steps[t] = steps[t];
        for (int t = 0; t < size; t++) agreed[t] += scale * steps[t];
    }
}

/* Add what the groups stand for to each of some vectors. */
TARGET static void PRIMITIVE(add_changes)(const ChangeGroup *restrict group, ptrdiff_t count,
                                          double *const *vectors, int n_vectors) {
    for (ptrdiff_t first = 0; first < count; first += GROUP_SIZE, group++) {
        int size = count - first < GROUP_SIZE ? count - first : GROUP_SIZE;
        int32_t steps[GROUP_SIZE];
        for (int t = 0; t < GROUP_SIZE; t++) steps[t] = group->steps[t];
        double scale = group->scale;
        for (int k = 0; k < n_vectors; k++)
            for (int t = 0; t < size; t++) vectors[k][first + t] += scale * steps[t];
    }
}
