/* The practical speed limit for circuits: two single-purpose simulations with online plasticity, on one thread.
     gcc -O3 -march=native -ffast-math plastic.c -lm -o plastic
     ./plastic song RUNS SECONDS            one neuron, 1000 Poisson inputs, pair STDP
     ./plastic vogels RUNS SECONDS NEURONS  a sparse network, inhibitory plasticity from the second second on
   Times are in ms, and the step is 0.1 ms. Each prints its mean results and the CPU seconds of one run. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define NEW(type, n) ((type *)calloc((n) + 64, sizeof(type)))
static const float DT = 0.1f;

static inline float uniform(uint64_t *state) { /* SplitMix64, in (0, 1) */
  uint64_t z = *state += 0x9E3779B97F4A7C15;
  z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9, z = (z ^ z >> 27) * 0x94D049BB133111EB;
  return (((z ^ z >> 31) >> 41) + .5f) * 0x1p-23f;
}
/* The distance to the next success in a row of trials; `scale` is 1 / log(1 - p). */
static inline int gap(uint64_t *state, float scale) { return 1 + (int)(logf(uniform(state)) * scale); }
static inline float clip(float x, float high) { return x < 0 ? 0 : x > high ? high : x; }

/* Traces that share a time constant are stored divided by `scale`, so that a step decays only that one number. */
static inline void decay(float *scale, float factor, float *traces, int n) {
  if ((*scale *= factor) > 1e-3f) return;
  EACH(i, n) traces[i] = traces[i] * *scale > 1e-20f ? traces[i] * *scale : 0;
  *scale = 1;
}

static void song(uint64_t random, int steps, double *results) {
  enum { N = 1000 };
  const float top = .01f, up = .01f * top, down = 1.05f * up, factor = expf(-DT / 20), per_input = 1 / logf(1 - 15e-3f * DT);
  float w[N], trace[N + 1] = {0}, scale = 1, v = -60, g = 0; /* trace[N] is the neuron's own */
  int next = gap(&random, per_input) - 1, late_spikes = 0;
  EACH(i, N) w[i] = top * uniform(&random);
  EACH(t, steps) {
    v += DT / 10 * (-g * v - 74 - v), g -= DT / 5 * g;
    decay(&scale, factor, trace, N + 1);
    for (; next < N; next += gap(&random, per_input))
      g += w[next], trace[next] += 1 / scale, w[next] = clip(w[next] - down * scale * trace[N], top);
    next -= N;
    if (v <= -54) continue;
    v = -60, trace[N] += 1 / scale, late_spikes += t >= steps - 100000;
    EACH(i, N) w[i] = clip(w[i] + up * scale * trace[i], top);
  }
  results[0] += late_spikes / 10.;
  EACH(i, N) results[1] += (w[i] < .1f * top) / (double)N, results[2] += (w[i] > .9f * top) / (double)N;
}

static void vogels(uint64_t random, int steps, int n, double *results) {
  const int exc = n * 4 / 5;
  const float p = 200.f / n, per_pair = 1 / logf(1 - p), factor = expf(-DT / 20), alpha = .12f;
  float *restrict v = NEW(float, n), *restrict ge = NEW(float, n), *restrict gi = NEW(float, n), *restrict wait = NEW(float, n);
  float *trace = NEW(float, n), *w = NEW(float, n * 60), scale = 1;
  uint8_t *restrict fired = NEW(uint8_t, n);
  uint16_t *target = NEW(uint16_t, n * 220), *plastic_target = NEW(uint16_t, n * 60), *source = NEW(uint16_t, n * 60);
  int *row = NEW(int, n + 1), *plastic_row = NEW(int, n + 1), *column = NEW(int, n + 2), *synapse = NEW(int, n * 60), *spikes = NEW(int, n);
  int fixed = 0, plastic = 0;
  EACH(i, n) {
    for (int j = gap(&random, per_pair) - 1; j < n; j += gap(&random, per_pair))
      if (i >= exc && j < exc) plastic_target[plastic++] = j, column[j + 2]++;
      else target[fixed++] = j;
    row[i + 1] = fixed, plastic_row[i + 1] = plastic, v[i] = -60 + 10 * uniform(&random);
  }
  EACH(j, n) column[j + 2] += column[j + 1];
  EACH(i, n) for (int k = plastic_row[i]; k < plastic_row[i + 1]; k++) {
    int place = column[plastic_target[k] + 1]++;
    synapse[place] = k, source[place] = i;
  }
  EACH(t, steps) {
    const float rate = t < 10000 ? 0 : .01f;
    EACH(i, n) {
      float u = v[i] + DT / 200 * (10 * (-60 - v[i]) - ge[i] * v[i] + gi[i] * (-80 - v[i]) + 200);
      u = wait[i] > 0 ? -60 : u;
      ge[i] -= DT / 5 * ge[i], gi[i] -= DT / 10 * gi[i];
      fired[i] = u > -50, v[i] = u > -50 ? -60 : u, wait[i] = u > -50 ? 49 : wait[i] - 1;
    }
    int count = 0;
    for (int i = 0; i < n; i += 8)
      for (uint64_t bits = *(uint64_t *)(fired + i); bits; bits &= bits - 1) spikes[count++] = i + __builtin_ctzll(bits) / 8;
    decay(&scale, factor, trace, n);
    EACH(s, count) {
      int i = spikes[s];
      float *g = i < exc ? ge : gi, size = i < exc ? .3f : 3;
      for (int k = row[i]; k < row[i + 1]; k++) g[target[k]] += size;
      for (int k = plastic_row[i]; k < plastic_row[i + 1]; k++) {
        int j = plastic_target[k];
        gi[j] += w[k], w[k] = clip(w[k] + rate * (scale * trace[j] - alpha), 100);
      }
    }
    EACH(s, count) trace[spikes[s]] += 1 / scale;
    EACH(s, count) if (spikes[s] < exc) {
      for (int k = column[spikes[s]]; k < column[spikes[s] + 1]; k++) w[synapse[k]] = clip(w[synapse[k]] + rate * scale * trace[source[k]], 100);
      results[0] += (t < 10000) / (double)exc, results[1] += (t >= steps - 10000) / (double)exc;
    }
  }
  EACH(k, plastic) results[2] += w[k] / plastic;
  void *buffers[] = {v, ge, gi, wait, trace, w, fired, target, plastic_target, source, row, plastic_row, column, synapse, spikes};
  EACH(i, 15) free(buffers[i]);
}

int main(int count, char **arguments) {
  int network = count == 5 && !strcmp(arguments[1], "vogels");
  if (!network && (count != 4 || strcmp(arguments[1], "song"))) return fputs("plastic song RUNS SECONDS | vogels RUNS SECONDS NEURONS\n", stderr), 2;
  int runs = atoi(arguments[2]), steps = atof(arguments[3]) * 10000;
  double r[3] = {0};
  __builtin_ia32_ldmxcsr(__builtin_ia32_stmxcsr() | 0x8040); /* denormal numbers count as zero */
  clock_t start = clock();
  EACH(run, runs) network ? vogels(run * 0x2545F4914F6CDD1D, steps, atoi(arguments[4]), r) : song(run * 0x2545F4914F6CDD1D, steps, r);
  printf(network ? "{\"first_second_hz\": %.2f, \"last_second_hz\": %.2f, \"mean_weight\": %.3f" : "{\"last_10_s_hz\": %.2f, \"weak\": %.3f, \"strong\": %.3f",
         r[0] / runs, r[1] / runs, r[2] / runs);
  printf(", \"seconds\": %.4f}\n", (clock() - start) / (double)CLOCKS_PER_SEC / runs);
}
