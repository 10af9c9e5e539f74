/* The state after some time under a held input: on fixed steps, or under error control. */
#include <float.h>
#include <string.h>

/* The error of a step, as a share of each state. It is a thousandth of what simulate allows. */
#define TOLERANCE 1e-11
/* A state keeps its relative accuracy down to this share of its size. */
#define FADED 1e-4
/* A step this short, as a share of its span, has found a jump and may cross it. */
#define FINEST 1e-13
#define MOST_STEPS 5e6
#define MORE_A_SAMPLE 2e4
#define N_IMPLICIT_STAGES 6

typedef struct {
    const double *u, *p;
    double jacobian[N * N], factors[N * N], slopes[N_IMPLICIT_STAGES][N];
    int pivots[N];
    double allowed[N], rounding[N]; /* in each state, within this step */
    double wanted;                  /* the next step's length, or 0 */
} Solver;

static int all_finite(const double *values, int count)
{
    for (int i = 0; i < count; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

/* Gaussian elimination of `factors` in place. 0 if the matrix is singular. */
static int factorise(Solver *s)
{
    double *a = s->factors;
    for (int k = 0; k < N; k++) {
        int pivot = k;
        for (int i = k + 1; i < N; i++)
            if (fabs(a[i * N + k]) > fabs(a[pivot * N + k])) pivot = i;
        if (!(fabs(a[pivot * N + k]) > 0)) return 0;
        s->pivots[k] = pivot;
        for (int j = k; j < N && pivot != k; j++) {
            const double kept = a[k * N + j];
            a[k * N + j] = a[pivot * N + j];
            a[pivot * N + j] = kept;
        }
        for (int i = k + 1; i < N; i++) {
            const double share = a[i * N + k] /= a[k * N + k];
            for (int j = k + 1; j < N && share != 0; j++) a[i * N + j] -= share * a[k * N + j];
        }
    }
    return 1;
}

static void solve(const Solver *s, double *b)
{
    for (int k = 0; k < N; k++) {
        const double value = b[s->pivots[k]];
        b[s->pivots[k]] = b[k];
        b[k] = value;
        for (int i = k + 1; i < N; i++) b[i] -= s->factors[i * N + k] * value;
    }
    for (int i = N - 1; i >= 0; i--) {
        for (int j = i + 1; j < N; j++) b[i] -= s->factors[i * N + j] * b[j];
        b[i] /= s->factors[i * N + i];
    }
}

/* Factorise I - factor * (the Jacobian at x), and see what rounding does to a step there. */
static int linearise(Solver *s, const double *x, double factor)
{
    model_jacobian(x, s->u, s->p, s->jacobian);
    for (int i = 0; i < N; i++) {
        double *row = s->jacobian + i * N, terms = 0;
        for (int j = 0; j < N; j++) {
            /* A root at zero has no finite derivative, and yet the state may well rest there. */
            if (!isfinite(row[j])) row[j] = 0;
            s->factors[i * N + j] = (i == j) - factor * row[j];
            terms += fabs(row[j] * x[j]);
        }
        terms *= 4 * factor / (1 + factor * fabs(row[i]));
        s->rounding[i] = 4 * DBL_EPSILON * (fabs(x[i]) + terms) + DBL_MIN;
    }
    return factorise(s);
}

/* The greatest of these errors against this share of what is allowed. */
static double excess(const Solver *s, const double *errors, double share)
{
    double worst = 0;
    for (int i = 0; i < N; i++)
        worst = fmax(worst, fabs(errors[i]) / (share * s->allowed[i] + s->rounding[i]));
    return all_finite(errors, N) ? worst : INFINITY;
}

/* Newton's method on y = known + factor * field(y). 0 if it does not converge. */
static int solve_stage(Solver *s, const double *known, double factor, double *y)
{
    double change[N], before = INFINITY;
    for (int k = 0; k < (METHOD == CONTROLLED ? 10 : 100); k++) {
        model_field(y, s->u, s->p, change);
        for (int i = 0; i < N; i++) change[i] = known[i] - y[i] + factor * change[i];
        solve(s, change);
        const double size = excess(s, change, 0.01);
        if (size == INFINITY) return 0;
        for (int i = 0; i < N; i++) y[i] += change[i];
        if (size <= 1) return 1;
        /* A fixed step cannot be shortened, so it gets a fresh Jacobian every time. */
        if ((METHOD != CONTROLLED || size > 0.05 * before) && !linearise(s, y, factor)) return 0;
        before = size;
    }
    return 0;
}

/* The ESDIRK part of ARK4(3)6L[2]SA, from x to y. Gives the excess of its error. */
static double implicit_step(Solver *s, const double *x, double h, double *y)
{
    const double factor = h * ESDIRK[N_IMPLICIT_STAGES + 1];
    double known[N], error[N];
    for (int i = 0; i < N; i++) {
        /* Its range bounds a state's scale, so that an offset does not matter. */
        const double range = fmax(SIZES[i], FADED * fabs(x[i]));
        s->allowed[i] = TOLERANCE * (fmin(fabs(x[i]), range) + FADED * range);
        y[i] = x[i];
    }
    model_field(x, s->u, s->p, s->slopes[0]);
    if (!linearise(s, x, factor)) return INFINITY;
    for (int k = 1; k < N_IMPLICIT_STAGES; k++) {
        for (int i = 0; i < N; i++) {
            double sum = 0;
            for (int j = 0; j < k; j++) sum += ESDIRK[k * N_IMPLICIT_STAGES + j] * s->slopes[j][i];
            known[i] = x[i] + h * sum;
        }
        if (!solve_stage(s, known, factor, y)) return INFINITY;
        for (int i = 0; i < N; i++) s->slopes[k][i] = (y[i] - known[i]) / factor;
    }
    for (int i = 0; i < N; i++) {
        error[i] = 0;
        for (int k = 0; k < N_IMPLICIT_STAGES; k++)
            error[i] += h * ESDIRK_ERROR[k] * s->slopes[k][i];
    }
    solve(s, error); /* Damped as the step damps. */
    return excess(s, error, 1);
}

static void explicit_step(const Solver *s, double *x, double h)
{
    double start[N], stage[N], slope[N] = {0};
    memcpy(start, x, sizeof start);
    for (int k = 0; k < N_STAGES; k++) {
        for (int i = 0; i < N; i++) stage[i] = start[i] + slope[i] * (h * POSITIONS[k]);
        model_field(stage, s->u, s->p, slope);
        for (int i = 0; i < N; i++) x[i] += slope[i] * (h * WEIGHTS[k]);
    }
}

static const char *under_control(Solver *s, double *x, double span)
{
    const double sample = SAMPLE_TIME > 0 ? SAMPLE_TIME : span;
    /* A model that reads the time is looked at in every sample, as it was in the fit. */
    const double longest = N > N_STATES ? sample : span;
    double both[2 * N], *y = both + N, done = 0, budget = MOST_STEPS, most = 4;
    if (!(s->wanted > 0)) s->wanted = sample;
    while (done < span) {
        const double left = span - done, h = fmin(fmin(s->wanted, longest), left);
        const int finest = h < FINEST * span;
        double ratio = implicit_step(s, x, h, y), reach;
        memcpy(both, x, N * sizeof *x);
        /* A pulse in time could begin and end between two stages. */
        model_over_switch(both, s->u, s->p, &reach);
        if (reach > OVER_A_SWITCH && !finest) ratio = fmax(ratio, 16);
        const double change = fmin(fmax(0.8 * pow(ratio + 1e-12, -0.25), 0.2), most);
        if (ratio <= 1 || (finest && ratio * FADED <= 1)) {
            memcpy(x, y, N * sizeof *x);
            done = h == left ? span : done + h;
            /* A step that the end cut short says nothing against a longer one. */
            s->wanted = fmax(h * fmax(change, finest), h == left && change >= 1 ? s->wanted : 0);
            budget += MORE_A_SAMPLE * h / sample;
            most = 4;
        } else {
            s->wanted = h * change;
            most = 1;
        }
        if (s->wanted < fmax(DBL_EPSILON * done, 1e-40 * span))
            return "no step is short enough: the state blows up, or leaves a function's domain";
        if (--budget < 0) return "it takes millions of steps, as where a jump flips without end";
    }
    return NULL;
}

/* Advance x by `span`, in `count` steps if they are fixed. Gives any failure's cause. */
static const char *integrate(Solver *s, double *x, double span, long count)
{
    double y[N];
    if (METHOD == CONTROLLED) return under_control(s, x, span);
    for (long k = 0; k < count; k++) {
        if (METHOD == EXPLICIT) {
            explicit_step(s, x, span / count);
            continue;
        }
        if (METHOD == DISCRETE) model_field(x, s->u, s->p, y);
        else if (implicit_step(s, x, span / count, y) == INFINITY)
            return "an implicit step of the model's fixed size has no solution";
        memcpy(x, y, sizeof y);
    }
    return all_finite(x, N) ? NULL : "the state is no longer finite";
}
