// The real plant in C: Tsit5 on vector lanes, where each lane has its own time and step.
// compiled.py writes the plant's numbers and the solver's weights into numbers.h.
#include "numbers.h"

#ifdef __AVX__
#include <immintrin.h>
#endif
#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)

typedef double Real __attribute__((vector_size(8 * LANES)));
typedef long long Mask __attribute__((vector_size(8 * LANES)));
enum { X, V, X_M, V_M, LAGGED, THETA, VARTHETA = THETA + 3, STATES = VARTHETA + 3 };

INLINE Real all(double x) { return x - (Real){0}; }
INLINE Real pick(Mask is, Real a, Real b) { return (Real)((is & (Mask)a) | (~is & (Mask)b)); }
INLINE Real size_of(Real x) { return (Real)((Mask)x & __LONG_LONG_MAX__); }

#if defined(__AVX512F__)
#define larger _mm512_max_pd
#define smaller _mm512_min_pd
#define root _mm512_sqrt_pd
#define roughly_inverse _mm512_rcp14_pd
INLINE int some(Mask is) { return _mm512_test_epi64_mask((__m512i)is, (__m512i)is); }
#elif defined(__AVX__)
#define larger _mm256_max_pd
#define smaller _mm256_min_pd
#define root _mm256_sqrt_pd
#define roughly_inverse(x) (1 / (x))
INLINE int some(Mask is) { return _mm256_movemask_pd((Real)is); }
#else
INLINE Real larger(Real a, Real b) { return pick(a > b, a, b); }
INLINE Real smaller(Real a, Real b) { return pick(a < b, a, b); }
INLINE Real root(Real x) { UNROLLED(l, LANES) x[l] = __builtin_sqrt(x[l]); return x; }
#define roughly_inverse(x) (1 / (x))
INLINE int some(Mask is) { return (is[0] | is[1] | is[2] | is[3]) != 0; }
#endif

INLINE Real control(const Real *y, const Real *phi, double command) {
  Real u = FEEDFORWARD * command - GAIN[0] * y[X] - GAIN[1] * y[V];
  UNROLLED(i, 3) u -= y[THETA + i] * phi[i];
  return u;
}

INLINE void rates(const Real *y, const Real *star, double command, Real *rate) {
  const Real phi[] = {y[X], y[V], size_of(y[X]) * y[V]};
  const Real e[] = {y[X_M] - y[X], y[V_M] - y[V]};
  const Real beyond = 1 - DEAD_ZONE / larger(root(e[0] * e[0] + e[1] * e[1]), all(DEAD_ZONE));
  const Real push = -GAMMA * (PB[0] * e[0] + PB[1] * e[1]) * beyond;

  Real u = control(y, phi, command), force = y[LAGGED];
  Real friction = all(BETA), square = all(0), outward = all(0);
  UNROLLED(i, 3) {
    force += star[i] * phi[i];
    friction += BETA * MU * phi[i] * phi[i];
    square += y[VARTHETA + i] * y[VARTHETA + i];
  }
  rate[X] = y[V];
  rate[V] = force + PLANT[0] * y[X] + PLANT[1] * y[V];
  rate[X_M] = y[V_M];
  rate[V_M] = FEEDFORWARD * command + (PLANT[0] - GAIN[0]) * y[X_M] + (PLANT[1] - GAIN[1]) * y[V_M];
  rate[LAGGED] = (larger(smaller(u, all(LIMIT)), all(-LIMIT)) - y[LAGGED]) / LAG;
  UNROLLED(i, 3) {
    rate[THETA + i] = friction * (y[VARTHETA + i] - y[THETA + i]);
    rate[VARTHETA + i] = push * phi[i];
  }

  const Real depth = (square / (RADIUS * RADIUS) - 0.81) / 0.19;
  UNROLLED(i, 3) outward += rate[VARTHETA + i] * y[VARTHETA + i];
  const Real back = pick((depth > 0) & (outward > 0), depth * outward / larger(square, all(1e-30)), all(0));
  UNROLLED(i, 3) rate[VARTHETA + i] -= back * y[VARTHETA + i];
}

// Its sign changes at the kinks: those of |x|, of the dead zone and of the saturation.
INLINE Real side(const Real *y, double command) {
  const Real phi[] = {y[X], y[V], size_of(y[X]) * y[V]};
  const Real e[] = {y[X_M] - y[X], y[V_M] - y[V]};
  const Real outside = e[0] * e[0] + e[1] * e[1] - DEAD_ZONE * DEAD_ZONE;
  return y[X] * outside * (size_of(control(y, phi, command)) - LIMIT);
}

// One trial step to `end`. It gives the mean square of error over tolerance.
INLINE Real trial(const Real *y, Real k[7][STATES], Real h, const Real *star, double command,
                  double rtol, Real *end) {
  UNROLLED(stage, 6) {
    const Real first = h * STAGES[stage][0];
    UNROLLED(i, STATES) {
      Real slope = k[0][i];
      UNROLLED(j, stage) slope += STAGES[stage][j + 1] / STAGES[stage][0] * k[j + 1][i];
      end[i] = y[i] + first * slope;
    }
    rates(end, star, command, k[stage + 1]);
  }
  Real total = all(0);
  UNROLLED(i, STATES) {
    Real error = all(0);
    UNROLLED(j, 7) error += ERRORS[j] * k[j][i];
    error *= roughly_inverse(0.01 + larger(size_of(y[i]), size_of(end[i])));
    total += error * error;
  }
  // The estimate misses most of the error at a kink.
  const Mask is_kinked = side(y, command) * side(end, command) < 0;
  return pick(is_kinked, 1000 * total, total) * h * h / (STATES * rtol * rtol);
}

// The norm of e at the save times in a step. A lane's `next` counts its save times.
INLINE void save(const Real *y, Real k[7][STATES], Real t, Real h, Real reached, Real *next, double *out) {
  Mask due = *next * SPACING <= reached + 1e-11;
  if (!some(due)) return;
  Real curve[2][4];
  UNROLLED(i, 2) UNROLLED(power, 4) {
    curve[i][power] = all(0);
    UNROLLED(j, 7) curve[i][power] += CURVE[power][j] * (k[j][X_M + i] - k[j][X + i]);
  }
  const Real inverse = 1 / larger(h, all(1e-30));
  do {
    const Real later = *next * SPACING - t, s = later * inverse;
    Real square = all(0);
    UNROLLED(i, 2) {
      const Real *c = curve[i];
      const Real e = y[X_M + i] - y[X + i] + later * (c[0] + s * (c[1] + s * (c[2] + s * c[3])));
      square += e * e;
    }
    const Real norm = root(square);
    double unused;
    UNROLLED(l, LANES) *(due[l] ? out + l * TIMES + (int)(*next)[l] : &unused) = norm[l];
    *next = pick(due, *next + 1, *next);
    due = *next * SPACING <= reached + 1e-11;
  } while (some(due));
}

// `draws` is a multiple of 8.
void solve(long draws, const double *theta_star, double rtol, double *norms) {
  for (long first = 0; first < draws; first += LANES) {
    Real star[3], y[STATES] = {0}, end[STATES], k[7][STATES], step = all(0.05), next = all(1);
    double *out = norms + first * TIMES;
    UNROLLED(i, 3) UNROLLED(l, LANES) star[i][l] = theta_star[3 * (first + l) + i];
    UNROLLED(l, LANES) out[l * TIMES] = 0;
    for (int half = 0; half < HALVES; half++) {
      const double command = half % 2 ? -1 : 1, stop = (half + 1) * HALF_PERIOD;
      rates(y, star, command, k[0]);
      for (Real t = all(half * HALF_PERIOD); some(t < stop);) {
        const Mask lands = step >= stop - t;
        const Real h = smaller(step, stop - t), error = trial(y, k, h, star, command, rtol, end);
        const Mask good = error <= 1;
        const Real reached = pick(good, pick(lands, all(stop), t + h), t);
        save(y, k, t, h, reached, &next, out);
        UNROLLED(i, STATES) {
          y[i] = pick(good, end[i], y[i]);
          k[0][i] = pick(good, k[6][i], k[0][i]);
        }
        // The bits of a float are nearly its logarithm, and 13/128 is nearly a tenth.
        const Mask one = (Mask)all(1), tenth = (((Mask)larger(error, all(1e-20)) - one) >> 7) * 13;
        const Real factor = larger(smaller(SAFETY * (Real)(one - tenth), all(10)), all(0.2));
        step = pick(good & lands, step, h * factor);
        t = reached;
      }
    }
  }
}
