/* The thesis's annealer in its own form: each move updates the residual of the 66 distinct
 * station pairs and sums its squares. The peer that lehr's kernel is timed against.
 * Rows arrive weighted, so that a pair which stands for two counts twice. */
#include <math.h>
#include <stdint.h>

enum { PAIRS = 66, BOXES = 25 };
enum { EQUILIBRIUM, FIXED, QUENCH };

static inline double uniform(uint64_t *state) { /* SplitMix64 */
    uint64_t z = (*state += 0x9e3779b97f4a7c15);
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return (int64_t)((z ^ z >> 31) >> 11) * 0x1p-53;
}

/* Anneals `weights` in place and returns the number of moves tried. */
int64_t anneal(const double (*columns)[PAIRS], const double *data, double *weights, double step,
               double tolerance, int schedule, uint64_t seed) {
    _Alignas(64) double first[PAIRS], second[PAIRS];
    double *residual = first, *trial = second, cost = 0;
    for (int pair = 0; pair < PAIRS; pair++) {
        residual[pair] = -data[pair];
        for (int box = 0; box < BOXES; box++) residual[pair] += weights[box] * columns[box][pair];
        cost += residual[pair] * residual[pair];
    }
    const int group_size = schedule == FIXED ? 1000 : 250;
    int64_t moves = 0;
    for (double nominal = 5; nominal > 1e-24; nominal *= 0.9) {
        const double temperature = schedule == QUENCH ? 0 : nominal;
        int level_accepted = 0;
        for (int group = 1; group <= 16; group++) {
            int accepted = 0, uphill = 0;
            for (int move = 0; move < group_size; move++) {
                const int box = uniform(&seed) * BOXES;
                const double change = (uniform(&seed) - 0.5) * step;
                if (weights[box] + change < 0) continue;
                double next = 0;
                for (int pair = 0; pair < PAIRS; pair++) {
                    trial[pair] = residual[pair] + change * columns[box][pair];
                    next += trial[pair] * trial[pair];
                }
                if (next > cost) {
                    if (temperature == 0 || uniform(&seed) > exp((cost - next) / temperature))
                        continue;
                    uphill++;
                }
                accepted++;
                weights[box] += change;
                cost = next;
                double *const spare = residual;
                residual = trial;
                trial = spare;
            }
            moves += group_size;
            level_accepted += accepted;
            if (schedule != FIXED && group == 1) continue;
            if (level_accepted < 0.01 * group * group_size || accepted == 0) return moves;
            if (schedule == FIXED || fabs((double)uphill / accepted - 0.5) <= tolerance) break;
        }
    }
    return moves;
}
