/* Steps on n consecutive numbers, written so that the compiler takes several at a time. */

INLINE void swap(double *restrict a, double *restrict b, Index n)
{
    for (Index i = 0; i < n; i++) {
        double kept = a[i];
        a[i] = b[i], b[i] = kept;
    }
}

INLINE void add_times(double *restrict sum, const double *restrict x, double factor, Index n)
{
    for (Index i = 0; i < n; i++)
        sum[i] += factor * x[i];
}

/* Two partial sums let the additions overlap. */
INLINE double dot(const double *a, const double *b, Index n)
{
    double sum = 0;
    Index half = n / 2;
    double other = n % 2 ? a[n - 1] * b[n - 1] : 0;
#pragma omp simd reduction(+ : sum, other)
    for (Index i = 0; i < half; i++)
        sum += a[i] * b[i], other += a[half + i] * b[half + i];
    return sum + other;
}

INLINE double total(const double *x, Index n)
{
    double sum = 0;
    Index half = n / 2;
    double other = n % 2 ? x[n - 1] : 0;
#pragma omp simd reduction(+ : sum, other)
    for (Index i = 0; i < half; i++)
        sum += x[i], other += x[half + i];
    return sum + other;
}
