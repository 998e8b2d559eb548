/* The default baseline: the Gibbs sampler of harvey.bayes (n = 20, c = 2, 5,000 + 10,000
 * iterations) in plain C, one replicate at a time, for the compiler to vectorise as it can.
 * It keeps posterior means only, and centres its proposal on the true γ, so it does less than volsim.
 *
 * Any baseline takes a number of replicates, and prints JSON with "ns_per_iteration". */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { N = 20, K = 3, P = K + 1, BURN_IN = 5000, DRAWS = 10000 };

static double v[P][N]; /* the columns of [X y]; the first slope is also the variance regressor */

static double unit(void) { /* SplitMix64 */
    static uint64_t counter;
    uint64_t z = counter += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return ((int64_t)((z ^ z >> 31) >> 12) + 0.5) * 0x1p-52;
}

static double gauss(void) { /* Box-Muller in blocks, which vectorises */
    enum { HALF = 128 };
    static double block[2 * HALF];
    static int left;
    if (!left) {
        double radius[HALF], angle[HALF];
        for (int i = 0; i < HALF; i++) radius[i] = unit(), angle[i] = 2 * M_PI * unit();
        for (int i = 0; i < HALF; i++) radius[i] = sqrt(-2 * log(radius[i]));
        for (int i = 0; i < HALF; i++) block[i] = radius[i] * sin(angle[i]);
        for (int i = 0; i < HALF; i++) block[HALF + i] = radius[i] * cos(angle[i]);
        left = 2 * HALF;
    }
    return block[--left];
}

static void moments(double level, double slope, double s[P][P]) {
    double w[N];
    for (int t = 0; t < N; t++) w[t] = exp(-level - slope * v[1][t]);
    for (int i = 0; i < P; i++)
        for (int j = 0; j <= i; j++) {
            double sum = 0;
            for (int t = 0; t < N; t++) sum += w[t] * v[i][t] * v[j][t];
            s[i][j] = s[j][i] = sum;
        }
}

static double weighted_ssr(double s[P][P], const double b[P]) {
    double sum = 0;
    for (int i = 0; i < P; i++)
        for (int j = 0; j < P; j++) sum += b[i] * s[i][j] * b[j];
    return sum;
}

static void draw_beta(double s[P][P], double b[P]) {
    double u[P][P];
    memcpy(u, s, sizeof u);
    for (int j = 0; j < K; j++)
        for (int i = j + 1; i < K; i++)
            for (int m = i; m < P; m++) u[i][m] -= u[j][i] / u[j][j] * u[j][m];
    b[K] = -1;
    for (int i = K - 1; i >= 0; i--) {
        double sum = gauss() * sqrt(u[i][i]);
        for (int m = i + 1; m < P; m++) sum -= u[i][m] * b[m];
        b[i] = sum / u[i][i];
    }
}

int main(int argc, char **argv) {
    const int replicates = argc > 1 ? atoi(argv[1]) : 100;
    const double level = 3.25, slope = 0.25, c = 2;
    double spread = 0, mean_slope = 0, accepted = 0;
    for (int t = 0; t < N; t++) { /* centred, so that Z'Z is diagonal */
        v[0][t] = 1, v[1][t] = 0.6 * (t - 0.5 * (N - 1)), v[2][t] = 4 * gauss();
        spread += v[1][t] * v[1][t];
    }
    const clock_t start = clock();
    for (int r = 0; r < replicates; r++) {
        double now[P][P], next[P][P], b[P], here = -0.5 * N * level, g = slope;
        for (int t = 0; t < N; t++)
            v[K][t] = 10 + v[1][t] + v[2][t] + exp((level + slope * v[1][t]) / 2) * gauss();
        moments(level, slope, now);
        for (int i = 0; i < BURN_IN + DRAWS; i++) {
            draw_beta(now, b);
            const double z1 = gauss(), z2 = gauss();
            const double new_level = level + c * sqrt(2.0 / N) * z1;
            const double new_slope = slope + c * sqrt(2 / spread) * z2;
            const double there = 0.5 * (z1 * z1 + z2 * z2 - N * new_level);
            moments(new_level, new_slope, next);
            if (log(unit()) < there - here + 0.5 * (weighted_ssr(now, b) - weighted_ssr(next, b))) {
                memcpy(now, next, sizeof now);
                here = there, g = new_slope, accepted += i >= BURN_IN;
            }
            if (i >= BURN_IN) mean_slope += g;
        }
    }
    const double seconds = (double)(clock() - start) / CLOCKS_PER_SEC, kept = 1.0 * replicates * DRAWS;
    printf("{\"ns_per_iteration\": %.1f, \"acceptance\": %.4f, \"gamma_2\": %.4f}\n",
           1e9 * seconds / replicates / (BURN_IN + DRAWS), accepted / kept, mean_slope / kept);
}
