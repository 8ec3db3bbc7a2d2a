/* The loops of multigrid and CG on (K + shift[j] M) x_j = b_j, for all lanes j at once.

   It is compiled with -DLANES=... and -DREAL=..., the precision of the V-cycle's vectors. A vector
   has a row for each unknown of this rank, and then one for each ghost. Every argument is a
   pointer or a ptrdiff_t.

   Arithmetic on a whole row uses the vector types of GCC and Clang, which compile for any
   processor. Plain loops over the lanes will not do: GCC unrolls them into scalar code. */
#include <math.h>
#include <stddef.h>

/* A row in double precision may not fit in one register, so it is taken in parts h of four
   lanes. EXACT gives part h of a row of the cycle in double precision. */
#if LANES == 1
#define PARTS 1
#define VECTOR(type, count)
#define CONVERT(x, type) ((type)(x))
#define EXACT(row) ((Exact)(row))
#else
#define PARTS (LANES / 4)
#define VECTOR(type, count) \
    __attribute__((vector_size(sizeof(type) * (count)), aligned(sizeof(type)), may_alias))
#define CONVERT(x, type) __builtin_convertvector(x, type)
#define EXACT(row) ((Exact){(row)[4 * h], (row)[4 * h + 1], (row)[4 * h + 2], (row)[4 * h + 3]})
#endif
#define EACH_PART _Pragma("GCC unroll 2") for (int h = 0; h < PARTS; h++)

typedef REAL Row VECTOR(REAL, LANES);
typedef REAL Part VECTOR(REAL, LANES / PARTS);
typedef double Exact VECTOR(double, LANES / PARTS);
typedef struct { int column; float K, M; } Entry;

/* K and M in double precision, in CSR format with one pattern. */
typedef struct {
    ptrdiff_t rows;
    const int *start, *column;
    const double *K, *M;
} Pencil;

/* The splitting L + D + U of a level, and the prolongation P from the next. U holds all that the
   forward sweep leaves out: the upper triangle, the ghost columns and the l1 correction. */
typedef struct {
    ptrdiff_t rows;
    int *L_start, *U_start;
    Entry *L, *D, *U;
    const int *P_start, *P_column;
    const float *P;
} Level;

#define SHIFTED(entry) ((REAL)(entry).K + shift * (REAL)(entry).M)

/* Fill a level with scale[0] K and scale[1] M. Gauss-Seidel within each rank converges if twice
   D exceeds the true diagonal plus the row's ghost entries, so D grows where those are large. */
void split(const Pencil *pencil, const double *scale, Level *level) {
    const Pencil A = *pencil;
    int lower = 0, upper = 0;
    level->L_start[0] = level->U_start[0] = 0;
    for (int i = 0; i < A.rows; i++) {
        Entry diagonal = {i, 0, 0}, ghosts = {i, 0, 0};
        for (int k = A.start[i]; k < A.start[i + 1]; k++) {
            Entry e = {A.column[k], (float)(scale[0] * A.K[k]), (float)(scale[1] * A.M[k])};
            if (e.column < i) level->L[lower++] = e;
            else if (e.column > i) level->U[upper++] = e;
            else diagonal = e;
            if (e.column >= A.rows) ghosts.K += fabsf(e.K), ghosts.M += fabsf(e.M);
        }
        Entry excess = {i, diagonal.K / 3 - ghosts.K / 2, diagonal.M / 3 - ghosts.M / 2};
        if (excess.K > 0) excess.K = 0;
        if (excess.M > 0) excess.M = 0;
        if (excess.K < 0 || excess.M < 0) level->U[upper++] = excess;
        diagonal.K -= excess.K, diagonal.M -= excess.M;
        /* A row of zeros, as an aggregate too small for its modes leaves, must not divide by 0. */
        if (!(diagonal.K > 0)) diagonal.K = diagonal.M > 0 ? diagonal.M : 1;
        level->D[i] = diagonal;
        level->L_start[i + 1] = lower, level->U_start[i + 1] = upper;
    }
}

/* x = (L + D)^-1 b, a forward Gauss-Seidel sweep from zero. */
void forward(const Level *level, const Row *shifts, const Row *b, Row *x) {
    const Level A = *level;
    const Row shift = *shifts;
    for (int i = 0; i < A.rows; i++) {
        Row r = b[i], inverse = 1 / SHIFTED(A.D[i]);
        for (int k = A.L_start[i]; k < A.L_start[i + 1]; k++)
            r -= SHIFTED(A.L[k]) * x[A.L[k].column];
        x[i] = r * inverse;
    }
}

/* coarse += P^T r. After the forward sweep the residual r is -U x, and it is never stored. */
void restrict_residual(const Level *level, const Row *shifts, const Row *x, Row *coarse) {
    const Level A = *level;
    const Row shift = *shifts;
    for (int i = 0; i < A.rows; i++) {
        Row r = {0};
        for (int k = A.U_start[i]; k < A.U_start[i + 1]; k++)
            r -= SHIFTED(A.U[k]) * x[A.U[k].column];
        for (int k = A.P_start[i], end = A.P_start[i + 1]; k < end; k++)
            coarse[A.P_column[k]] += (REAL)A.P[k] * r;
    }
}

/* x += P coarse. */
void prolong(const Level *level, const Row *coarse, Row *x) {
    const Level A = *level;
    for (int i = 0; i < A.rows; i++) {
        Row sum = x[i];
        for (int k = A.P_start[i]; k < A.P_start[i + 1]; k++)
            sum += (REAL)A.P[k] * coarse[A.P_column[k]];
        x[i] = sum;
    }
}

/* A backward Gauss-Seidel sweep, and dot = b.x after it. The row that was written last is read
   last, so that the other terms need not wait for it. */
void backward(const Level *level, const Row *shifts, const Row *b, Row *x, Exact *dot) {
    const Level A = *level;
    const Row shift = *shifts;
    Exact sum[PARTS] = {0};
    for (int i = (int)A.rows - 1; i >= 0; i--) {
        Row r = b[i], inverse = 1 / SHIFTED(A.D[i]);
        for (int k = A.L_start[i]; k < A.L_start[i + 1]; k++)
            r -= SHIFTED(A.L[k]) * x[A.L[k].column];
        for (int k = A.U_start[i + 1] - 1; k >= A.U_start[i]; k--)
            r -= SHIFTED(A.U[k]) * x[A.U[k].column];
        x[i] = r * inverse;
        EACH_PART sum[h] += EXACT(x[i]) * EXACT(b[i]);
    }
    EACH_PART dot[h] = sum[h];
}

/* r_j = row (j mod count) of the loads, b = scale r for the cycle, and p = 0. */
void start(ptrdiff_t rows, ptrdiff_t count, const double *loads, const double *scale, double *r,
           REAL *b, REAL *p) {
    const double *load[LANES];
    for (int j = 0; j < LANES; j++) load[j] = loads + j % count * rows;
    for (ptrdiff_t i = 0; i < rows; i++)
        for (int j = 0; j < LANES; j++)
            *r++ = load[j][i], *b++ = (REAL)(scale[j] * load[j][i]), *p++ = 0;
}

/* p = z + beta p. */
void direction(ptrdiff_t rows, const Row *betas, const Row *z, Row *p) {
    const Row beta = *betas;
    for (ptrdiff_t i = 0; i < rows; i++) p[i] = z[i] + beta * p[i];
}

/* q = (K + shift M) p and dot = p.q, in double precision whatever that of p. */
void product(const Pencil *pencil, const Exact *shifts, const Row *p, Exact (*q)[PARTS],
             Exact *dot) {
    const Pencil A = *pencil;
    Exact sum[PARTS] = {0}, shift[PARTS];
    EACH_PART shift[h] = shifts[h];
    for (int i = 0; i < A.rows; i++) {
        Exact image[PARTS] = {0};
        for (int k = A.start[i]; k < A.start[i + 1]; k++)
            EACH_PART image[h] += (A.K[k] + shift[h] * A.M[k]) * EXACT(p[A.column[k]]);
        EACH_PART q[i][h] = image[h], sum[h] += image[h] * EXACT(p[i]);
    }
    EACH_PART dot[h] = sum[h];
}

/* r -= length q and b = scale r. The result u gains weight p: lane by lane or, with is_summed, as
   one vector for all lanes. The squares are those of r and of p, with the two norms' weights. */
void step(ptrdiff_t rows, const Exact *length, const Exact *weight, const Exact *scale,
          const double *r_norm, const double *p_norm, const Row *p, Exact (*q)[PARTS],
          Exact (*r)[PARTS], Part (*b)[PARTS], ptrdiff_t is_summed, double *u, Exact *squares) {
    Exact of_r[PARTS] = {0}, of_p[PARTS] = {0};
    for (ptrdiff_t i = 0; i < rows; i++) {
        Exact gain = {0};
        EACH_PART {
            Exact direction = EXACT(p[i]), residual = r[i][h] -= length[h] * q[i][h];
            b[i][h] = CONVERT(scale[h] * residual, Part);
            of_r[h] += residual * residual * r_norm[i];
            of_p[h] += direction * direction * p_norm[i];
            if (is_summed) gain += weight[h] * direction;
            else ((Exact *)u)[i * PARTS + h] += weight[h] * direction;
        }
#if LANES == 1
        if (is_summed) u[i] += gain;
#else
        if (is_summed) u[i] += (gain[0] + gain[2]) + (gain[1] + gain[3]);
#endif
    }
    EACH_PART squares[h] = of_r[h], squares[PARTS + h] = of_p[h];
}
