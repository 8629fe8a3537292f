/* L U of many small matrices, one in each lane of a vector, so without pivoting.
   REAL is defined before this text. */

#define LANES (long)(32 / sizeof(REAL))
typedef REAL lanes __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));

/* Row by row. Four finished rows at a time are taken off, which saves loads and stores. */
static void factorize_lanes(long r, lanes *restrict a, lanes *restrict inverses)
{
    for (long i = 0; i < r; i++) {
        lanes *x = a + i * r;
        long k = 0;
        for (; k + 4 <= i; k += 4) {
            const lanes *u0 = a + k * r, *u1 = u0 + r, *u2 = u1 + r, *u3 = u2 + r;
            const lanes l0 = x[k] * inverses[k];
            const lanes l1 = (x[k + 1] - l0 * u0[k + 1]) * inverses[k + 1];
            const lanes l2 = (x[k + 2] - l0 * u0[k + 2] - l1 * u1[k + 2]) * inverses[k + 2];
            const lanes l3 =
                (x[k + 3] - l0 * u0[k + 3] - l1 * u1[k + 3] - l2 * u2[k + 3]) * inverses[k + 3];
            x[k] = l0, x[k + 1] = l1, x[k + 2] = l2, x[k + 3] = l3;
            for (long j = k + 4; j < r; j++)
                x[j] = x[j] - l0 * u0[j] - l1 * u1[j] - l2 * u2[j] - l3 * u3[j];
        }
        for (; k < i; k++) {
            const lanes l = x[k] *= inverses[k];
            for (long j = k + 1; j < r; j++) x[j] -= l * a[k * r + j];
        }
        inverses[i] = 1 / x[i];
    }
}

/* From matrices (n, r, r) to factors (groups, r, r, LANES). The last group repeats a matrix. */
void factorize(long n, long r, const REAL *restrict matrices, lanes *restrict factors)
{
    lanes inverses[r];
    for (long first = 0; first < n; first += LANES, factors += r * r) {
        const REAL *from[LANES];
        for (long s = 0; s < LANES; s++)
            from[s] = matrices + (first + s < n ? first + s : first) * r * r;
        for (long e = 0; e < r * r; e++) {
            lanes entry;
            for (long s = 0; s < LANES; s++) entry[s] = from[s][e];
            factors[e] = entry;
        }
        factorize_lanes(r, factors, inverses);
    }
}

static lanes dot(const lanes *x, const lanes *y, long count)
{
    lanes even = {0}, odd = {0};
    for (long j = 0; j + 1 < count; j += 2) even += x[j] * y[j], odd += x[j + 1] * y[j + 1];
    return count % 2 ? even + odd + x[count - 1] * y[count - 1] : even + odd;
}

/* Overwrites the loads (n, r) of the matrices `some`, which ascend. */
void solve(long n, long r, const lanes *factors, const long *some, double *loads)
{
    lanes x[r];
    for (long first = 0, last = 0; first < n; first = last) {
        const long group = some[first] / LANES;
        const lanes *a = factors + group * r * r;
        for (long i = 0; i < r; i++) x[i] = (lanes){0};
        for (; last < n && some[last] / LANES == group; last++)
            for (long i = 0; i < r; i++) x[i][some[last] % LANES] = loads[last * r + i];
        for (long i = 0; i < r; i++) x[i] -= dot(a + i * r, x, i);
        for (long i = r - 1; i >= 0; i--)
            x[i] = (x[i] - dot(a + i * r + i + 1, x + i + 1, r - i - 1)) / a[i * r + i];
        for (long s = first; s < last; s++)
            for (long i = 0; i < r; i++) loads[s * r + i] = x[i][some[s] % LANES];
    }
}
