/* Steps of a linear problem whose matrices differ between samples. `linear.py` is the reference. */

#include <string.h>

/* GCC passes a vector that is wider than the processor's through memory, which is very slow. */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* out = Σ_k x[k] rows[k], in `blocks` vectors of a row. Two sums hide the latency of each. */
static inline __attribute__((always_inline)) void product(
    const int blocks, long count, long stride, const double *x, const lanes *rows, lanes *out)
{
    lanes even[4] = {{0}}, odd[4] = {{0}};
    long k = 0;
    for (; k + 1 < count; k += 2, rows += 2 * stride)
        for (int b = 0; b < blocks; b++)
            even[b] += x[k] * rows[b], odd[b] += x[k + 1] * rows[stride + b];
    for (int b = 0; b < blocks; b++)
        out[b] = k < count ? even[b] + odd[b] + x[k] * rows[b] : even[b] + odd[b];
}

/* out (count, modes) = factors (count, vectors) x state (vectors, modes). */
static inline void combine(long count, long vectors, long modes, const double *restrict factors,
                           const double *restrict state, double *restrict out)
{
    memset(out, 0, count * modes * sizeof(double));
    for (long a = 0; a < count; a++)
        for (long c = 0; c < vectors; c++) {
            const double factor = factors[a * vectors + c];
            if (factor != 0)
                for (long i = 0; i < modes; i++) out[a * modes + i] += factor * state[c * modes + i];
        }
}

/* lam (rows, n, modes): each row's response to its loads and its given values, then its solution.
   state (n, vectors, modes): the carried vectors, with room for a row after them.
   gains (n, mixed x modes - free, width), padded to a multiple of 8; mixing (mixed, vectors); and
   carry (n, vectors - 1, vectors). */
void march(long rows, long n, long modes, long free, long vectors, long mixed, long width,
           double *restrict lam, double *restrict state, const lanes *restrict gains,
           const double *restrict mixing, const double *restrict carry)
{
    const long count = mixed * modes - free, carried = (vectors - 1) * modes, stride = width / LANES;
    lanes sum[stride];
    double w[mixed * modes], next[carried + 1];
    for (long s = 0; s < n; s++) {
        double *x = state + carried;
        for (long j = 0; j < rows; j++) {
            double *row = lam + (j * n + s) * modes;
            for (long i = 0; i < modes; i += 8) __builtin_prefetch(row + 4 * n * modes + i, 1);
            memcpy(x, row, modes * sizeof(double));
            combine(mixed, vectors, modes, mixing, state, w);
            long b = 0;
            for (; b + 4 <= stride; b += 4) product(4, count, stride, w + free, gains + b, sum + b);
            if (stride - b == 3) product(3, count, stride, w + free, gains + b, sum + b);
            if (stride - b == 2) product(2, count, stride, w + free, gains + b, sum + b);
            if (stride - b == 1) product(1, count, stride, w + free, gains + b, sum + b);
            for (long i = 0; i < free; i++) row[i] = x[i] = ((const double *)sum)[i] - w[i];
            combine(vectors - 1, vectors, modes, carry, state, next);
            memcpy(state, next, carried * sizeof(double));
        }
        state += vectors * modes, gains += count * stride, carry += (vectors - 1) * vectors;
    }
}
