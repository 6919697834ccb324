/* The jobs `pattern` and `reward`, on one thread. Each run prints a line that starts with 1 if it succeeded.
   gcc -O3 -march=native -ffast-math plastic_papers.c -lm; ./a.out pattern|reward RUNS */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#define EACH(i, n) for (int i = 0; i < (n); i++)
static uint64_t state;
static inline float uniform(void) {
  uint64_t z = state += 0x9E3779B97F4A7C15;
  z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9, z = (z ^ z >> 27) * 0x94D049BB133111EB;
  return (((z ^ z >> 31) >> 41) + .5f) * 0x1p-23f;
}
static inline float clip(float x, float low, float high) { return x < low ? low : x > high ? high : x; }
static float normal(void) { return sqrtf(-2 * logf(uniform())) * cosf(6.2831853f * uniform()); }

/* Inputs are Poisson at 64 Hz. In a quarter of the 50 ms slots, half of them repeat a frozen 54 Hz pattern with jitter, plus 10 Hz. */
static void pattern(float jitter) {
  enum { N = 2000, SLOT = 500, SLOTS = 9000 };
  static float w[N], P[N], D[N]; static int seen[N], frozen[5000][2], count[SLOT]; static short list[SLOT][128];
  int size = 0, shown = 0, hits = 0, alarms = 0, late = 0, before = 0, wait = 0; double latency = 0; float u = 0, x = 0, a = 0;
  EACH(i, N) w[i] = .475f, P[i] = D[i] = seen[i] = 0;
  EACH(i, N / 2) EACH(t, SLOT) if (uniform() < 54e-4f) frozen[size][0] = t, frozen[size++][1] = i;
  EACH(slot, SLOTS) {
    int show = !before && uniform() < 1 / 3.f, hit = 0;
    memset(count, 0, sizeof count);
    EACH(half, 2) {
      float scale = 1 / logf(1 - (show && !half ? 10e-4f : 64e-4f));
      for (int k = logf(uniform()) * scale; k < SLOT * 1000; k += 1 + (int)(logf(uniform()) * scale)) list[k / 1000][count[k / 1000]++] = half * 1000 + k % 1000;
    }
    if (show) EACH(k, size) { int t = frozen[k][0] + lrintf(10 * jitter * normal()); if (t >= 0 && t < SLOT) list[t][count[t]++] = frozen[k][1]; }
    EACH(s, SLOT) {
      int t = slot * SLOT + s;
      EACH(k, count[s]) {
        int i = list[s][k];
        x += w[i];
        if (D[i]) w[i] = clip(w[i] + D[i] * expf((seen[i] - t) / 337.f), 0, 1);
        D[i] = 0, P[i] = 1 / 32.f, seen[i] = t;
      }
      u += .1f * ((6.35f * x - u) / 10 - 1500 * a / 2.5f), x *= expf(-.04f), a *= expf(-.04f);
      if (wait-- > 0 || u <= 500) continue;
      u = 1000, x = 0, a = 1, wait = 10;
      EACH(i, N) w[i] = clip(w[i] + P[i] * expf((seen[i] - t) / 168.f), 0, 1), P[i] = 0, D[i] = -.85f / 32, seen[i] = t;
      if (slot < 6000) continue;
      late++;
      if (!show) alarms++; else if (!hit++) latency += s / 10.;
    }
    if (slot >= 6000) shown += show, hits += hit > 0;
    before = show;
  }
  printf("%d hits %.3f alarms %d latency %.1f hz %.1f\n", hits > .98 * shown && !alarms && latency < 10 * hits, hits / (double)shown, alarms, latency / (hits + 1e-9), late / 150.);
}

static void reward(void) {
  enum { N = 1000, E = 800, M = 100 };
  static int post[N][M], column[N][400], size[N], spikes[N]; static float w[N][M], c[E][M], x[N], y[N], v[N], u[N], drive[N];
  int count = 0, due[4096], pending = 0, rewards = 0, last = -100; float dopamine = 0; long total = 0;
  memset(size, 0, sizeof size), memset(c, 0, sizeof c);
  EACH(i, N) { v[i] = -65, u[i] = -13, x[i] = y[i] = 0; EACH(k, M) { int j = post[i][k] = uniform() * (i < E ? N : E); w[i][k] = i < E ? 1 : -1; if (i < E) column[j][size[j]++] = i * M + k; } }
  w[0][0] = 0;
  EACH(t, 3600000) {
    EACH(i, N) x[i] *= .95f, y[i] *= .95f, drive[i] = 13 * (uniform() - .5f);
    dopamine *= .995f;
    EACH(s, count) { int i = spikes[s]; x[i] = .1f; EACH(k, M) { drive[post[i][k]] += w[i][k]; if (i < E) c[i][k] -= 1.5f * y[post[i][k]]; } }
    EACH(i, N) { EACH(half, 2) v[i] += .5f * ((.04f * v[i] + 5) * v[i] + 140 - u[i] + drive[i]); u[i] += (i < E ? .02f : .1f) * (.2f * v[i] - u[i]); }
    count = 0;
    EACH(i, N) if (v[i] >= 30) {
      v[i] = -65, u[i] += i < E ? 8 : 2, spikes[count++] = i, y[i] = .1f, total++;
      EACH(k, size[i]) ((float *)c)[column[i][k]] += x[column[i][k] / M];
      if (i == 0) last = t;
      if (i == post[0][0] && t > last && t - last < 20) due[pending++ % 4096] = t + 1000 + 2000 * uniform();
    }
    for (int k = pending > 20 ? pending - 20 : 0; k < pending; k++) if (due[k % 4096] == t) dopamine += .5f, rewards++;
    if (t % 10 == 9) EACH(k, E * M) ((float *)w)[k] = clip(((float *)w)[k] + (.002f + dopamine) * ((float *)c)[k], 0, 4), ((float *)c)[k] *= .99f;
    if (w[0][0] >= 4 || t == 3599999) { printf("%d at %d s after %d rewards, %.2f Hz\n", w[0][0] >= 4, t / 1000, rewards, total / (double)t); return; }
  }
}

int main(int count, char **arguments) {
  __builtin_ia32_ldmxcsr(__builtin_ia32_stmxcsr() | 0x8040);
  EACH(run, atoi(arguments[2])) state = (run + 1) * 0x2545F4914F6CDD1D, *arguments[1] == 'p' ? pattern(count > 3 ? atof(arguments[3]) : 1) : reward(), fflush(stdout);
}
