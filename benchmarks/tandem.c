/* The yardstick for the path kernel: Parekh and Walrand's scheme on two queues, written plainly. */
#include <math.h>
#include <stdint.h>

static uint64_t a = 0x9E3779B97F4A7C15, b = 0xBF58476D1CE4E5B9, c = 0x94D049BB133111EB, counter = 1;

static inline double uniform(void) { /* SFC64, as in the library */
    uint64_t bits = a + b + counter++;
    a = b ^ (b >> 11);
    b = c + (c << 3);
    c = ((c << 24) | (c >> 40)) + bits;
    return (bits >> 11) * 0x1p-53;
}

/* p and q: the true and the sampling rates of arrival, transfer and departure.
   Writes each path's log weight, and returns the number of steps. */
long simulate(const double *p, const double *q, int capacity, long n, double *log_weights) {
    double arrival[4], transfer[4], log_ratio[4][3]; /* by which queues are busy */
    for (int busy = 0; busy < 4; busy++) {
        int first = busy & 1, second = busy >> 1;
        double total_p = p[0] + first * p[1] + second * p[2];
        double total_q = q[0] + first * q[1] + second * q[2];
        arrival[busy] = q[0] / total_q;
        transfer[busy] = (q[0] + first * q[1]) / total_q;
        for (int move = 0; move < 3; move++)
            log_ratio[busy][move] = log(p[move] / total_p * total_q / q[move]);
    }
    long steps = 0;
    for (long path = 0; path < n; path++) {
        int x = 0, y = 0;
        double log_weight = 0;
        do {
            int busy = (x > 0) + 2 * (y > 0);
            double u = uniform();
            if (u < arrival[busy]) x++, log_weight += log_ratio[busy][0];
            else if (u < transfer[busy]) x--, y++, log_weight += log_ratio[busy][1];
            else y--, log_weight += log_ratio[busy][2];
            steps++;
        } while (x + y > 0 && x + y < capacity);
        log_weights[path] = x + y ? log_weight : -INFINITY;
    }
    return steps;
}
