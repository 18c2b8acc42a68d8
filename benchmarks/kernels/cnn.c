// The loss and gradient of the paper's MNIST model for one batch, in float32.
// Pooling and ReLU leave nine in ten of the gradients that flow back at zero. torch multiplies those; this does not.
#include <math.h>
#include <string.h>

typedef float Floats __attribute__((vector_size(64), aligned(4)));
typedef int Ints __attribute__((vector_size(64), aligned(4)));
#define AT(pointer) ((Floats *)(pointer))
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define EACH(i, n) _Pragma("GCC unroll 16") FOR(i, n)
#define ALIGNED static __attribute__((aligned(64)))
enum { BATCH = 10, HIDDEN = 512, FEATURES = 1024, CLASSES = 10 };

// In the order of `model.parameters()`. Convolutions have their channels last.
typedef struct {
    float (*first)[25], *first_bias, (*second)[5][5 * 32], *second_bias;
    float (*hidden)[FEATURES], *hidden_bias, (*output)[HIDDEN], *output_bias;
} Tensors;
typedef const float Image[28][28];

// Activations after pooling and ReLU, their gradients, and which corner of each 2 x 2 window was the largest.
ALIGNED float early[BATCH][12][12 * 32], early_gradient[12][12 * 32];
ALIGNED float late[BATCH][FEATURES], late_gradient[BATCH][FEATURES];
ALIGNED float hidden[BATCH][HIDDEN], hidden_gradient[BATCH][HIDDEN];
ALIGNED int early_corner[BATCH][12][12 * 32], late_corner[BATCH][FEATURES];
// A client with two classes is soon sure of most samples. Below this chance of error, a hundredth of Adam's epsilon,
// a sample sends no gradient back.
static const float SURE = 1e-10;
static int is_unsure[BATCH];

static inline Floats pool_and_relu(const Floats window[4], Ints *corner) {
    Floats best = {0};
    *corner = (Ints){0};
    EACH(c, 4) {
        Ints larger = window[c] > best;
        best = (Floats)(((Ints)window[c] & larger) | ((Ints)best & ~larger));
        *corner = (c & larger) | (*corner & ~larger);
    }
    return best;
}

static inline float total(Floats values) {
    float sum = 0;
    EACH(i, 16) sum += values[i];
    return sum;
}

static void first_convolution(const Tensors *weights, Image *images, int count) {
    ALIGNED float taps[25][32];
    FOR(channel, 32) FOR(tap, 25) taps[tap][channel] = weights->first[channel][tap];
    FOR(n, count) FOR(y, 12) FOR(x, 12) {
        Floats sums[2][4];
        EACH(v, 2) EACH(c, 4) sums[v][c] = AT(weights->first_bias)[v];
        FOR(dy, 5) EACH(dx, 5) EACH(c, 4) EACH(v, 2)
            sums[v][c] += images[n][2 * y + c / 2 + dy][2 * x + c % 2 + dx] * AT(taps[5 * dy + dx])[v];
        EACH(v, 2) AT(early[n][y])[2 * x + v] = pool_and_relu(sums[v], (Ints *)early_corner[n][y] + 2 * x + v);
    }
}

// Along each row, Winograd's F(4, 5) gives four outputs from eight products in place of twenty.
static const float POINTS[7] = {0, 1, -1, 2, -2, .5, -.5};
static const float SCALES[7] = {1, -2. / 9, -2. / 9, 1. / 90, 1. / 90, 32. / 45, 32. / 45};
static const float INPUT_TRANSFORM[8][8] = {
    {1, 0, -5.25, 0, 5.25, 0, -1, 0},    {0, 1, 1, -4.25, -4.25, 1, 1, 0},    {0, -1, 1, 4.25, -4.25, -1, 1, 0},
    {0, .5, .25, -2.5, -1.25, 2, 1, 0},  {0, -.5, .25, 2.5, -1.25, -2, 1, 0}, {0, 2, 4, -2.5, -5, .5, 1, 0},
    {0, -2, 4, 2.5, -5, -.5, 1, 0},      {0, -1, 0, 5.25, 0, -5.25, 0, 1},
};

// The eighth point is infinity, where only the highest power counts.
static inline float power(int point, int exponent, int highest) {
    return point == 7 ? exponent == highest : __builtin_powif(POINTS[point], exponent);
}

static void second_convolution(const Tensors *weights, int count) {
    ALIGNED float turned[5][5][32][64], taps[5 * 32][64], inputs[8][BATCH][2][12 * 32], sums[BATCH][8][8][64];
    FOR(dy, 5) FOR(dx, 5) FOR(in, 32) FOR(v, 4) EACH(i, 16)
        turned[dy][dx][in][16 * v + i] = weights->second[16 * v + i][dy][32 * dx + in];
    FOR(n, count) FOR(y, 12) FOR(tile, 2) FOR(v, 2) EACH(point, 8) {
        Floats sum = {0};
        EACH(x, 8) if (INPUT_TRANSFORM[point][x]) sum += INPUT_TRANSFORM[point][x] * AT(early[n][y])[8 * tile + 2 * x + v];
        AT(inputs[point][n][tile])[2 * y + v] = sum;
    }
    FOR(n, count) FOR(y, 8) FOR(x, 8) memcpy(sums[n][y][x], weights->second_bias, sizeof sums[n][y][x]);
    FOR(point, 8) {
        float spread[5], gather[4];
        FOR(dx, 5) spread[dx] = (point == 7 ? 1 : SCALES[point]) * power(point, dx, 4);
        FOR(x, 4) gather[x] = power(point, x, 3);
        FOR(dy, 5) FOR(in, 32) FOR(v, 4) {
            Floats sum = {0};
            EACH(dx, 5) sum += spread[dx] * AT(turned[dy][dx][in])[v];
            AT(taps[32 * dy + in])[v] = sum;
        }
        FOR(half, 2) FOR(n, count) FOR(tile, 2) {
            Floats products[8][2] = {0};
            FOR(i, 5 * 32) EACH(y, 8) EACH(v, 2)
                products[y][v] += inputs[point][n][tile][32 * y + i] * AT(taps[i])[2 * half + v];
            EACH(y, 8) EACH(x, 4) EACH(v, 2) AT(sums[n][y][4 * tile + x])[2 * half + v] += gather[x] * products[y][v];
        }
    }
    FOR(n, count) FOR(place, 16) FOR(v, 4) {
        Floats window[4];
        Ints corner;
        EACH(c, 4) window[c] = AT(sums[n][place / 4 * 2 + c / 2][place % 4 * 2 + c % 2])[v];
        Floats best = pool_and_relu(window, &corner);
        EACH(i, 16) late[n][16 * (16 * v + i) + place] = best[i], late_corner[n][16 * (16 * v + i) + place] = corner[i];
    }
}

static void hidden_layer(const Tensors *weights) {
    for (int unit = 0; unit < HIDDEN; unit += 2) {
        Floats sums[2][BATCH] = {0};
        FOR(v, FEATURES / 16) EACH(n, BATCH) EACH(u, 2) sums[u][n] += AT(late[n])[v] * AT(weights->hidden[unit + u])[v];
        EACH(u, 2) EACH(n, BATCH) hidden[n][unit + u] = fmaxf(0, total(sums[u][n]) + weights->hidden_bias[unit + u]);
    }
}

static float output_layer_and_back(const Tensors *weights, Tensors *gradient, const long *labels, int count) {
    float loss = 0;
    memset(gradient->output, 0, sizeof(float[CLASSES][HIDDEN]));
    memset(gradient->output_bias, 0, sizeof(float[CLASSES]));
    memset(hidden_gradient, 0, sizeof hidden_gradient);
    FOR(n, count) {
        float scores[CLASSES], largest = -INFINITY, sum = 0, wrong = 0;
        FOR(k, CLASSES) {
            scores[k] = weights->output_bias[k];
            FOR(unit, HIDDEN) scores[k] += hidden[n][unit] * weights->output[k][unit];
            largest = fmaxf(largest, scores[k]);
        }
        FOR(k, CLASSES) sum += expf(scores[k] - largest);
        loss += (logf(sum) - (scores[labels[n]] - largest)) / count;
        FOR(k, CLASSES) if (k != labels[n]) wrong += expf(scores[k] - largest) / sum;
        is_unsure[n] = wrong > SURE;
        FOR(k, is_unsure[n] ? CLASSES : 0) {
            float slope = (expf(scores[k] - largest) / sum - (k == labels[n])) / count;
            gradient->output_bias[k] += slope;
            FOR(unit, HIDDEN) gradient->output[k][unit] += slope * hidden[n][unit];
            FOR(unit, HIDDEN) hidden_gradient[n][unit] += slope * weights->output[k][unit];
        }
    }
    return loss;
}

static void hidden_layer_back(const Tensors *weights, Tensors *gradient, int count) {
    ALIGNED int active[HIDDEN][BATCH + 1], counts[HIDDEN];
    memset(late_gradient, 0, sizeof late_gradient);
    FOR(unit, HIDDEN) {
        int found = 0;
        FOR(n, count) active[unit][found] = n, found += is_unsure[n] & (hidden[n][unit] > 0);
        gradient->hidden_bias[unit] = 0, counts[unit] = found;
        FOR(i, found) gradient->hidden_bias[unit] += hidden_gradient[active[unit][i]][unit];
    }
    FOR(unit, HIDDEN) for (int start = 0; start < FEATURES; start += 256) {
        Floats sums[16] = {0};
        FOR(i, counts[unit]) {
            int n = active[unit][i];
            float slope = hidden_gradient[n][unit];
            EACH(v, 16) sums[v] += slope * AT(late[n] + start)[v];
            EACH(v, 16) AT(late_gradient[n] + start)[v] += slope * AT(weights->hidden[unit] + start)[v];
        }
        EACH(v, 16) AT(gradient->hidden[unit] + start)[v] = sums[v];
    }
}

static void second_convolution_back(const Tensors *weights, Tensors *gradient, int n) {
    memset(early_gradient, 0, sizeof early_gradient);
    FOR(out, 64) {
        int found = 0, starts[17];
        float slopes[17];
        EACH(place, 16) {
            int at = 16 * out + place, corner = late_corner[n][at];
            starts[found] = 32 * (12 * (place / 4 * 2 + corner / 2) + place % 4 * 2 + corner % 2);
            slopes[found] = late_gradient[n][at];
            found += late[n][at] > 0;
        }
        FOR(i, found) gradient->second_bias[out] += slopes[i];
        FOR(dy, found ? 5 : 0) {
            Floats sums[10], taps[10];
            EACH(v, 10) sums[v] = AT(gradient->second[out][dy])[v], taps[v] = AT(weights->second[out][dy])[v];
            FOR(i, found) EACH(v, 10) {
                sums[v] += slopes[i] * AT((float *)early[n] + 12 * 32 * dy + starts[i])[v];
                AT((float *)early_gradient + 12 * 32 * dy + starts[i])[v] += slopes[i] * taps[v];
            }
            EACH(v, 10) AT(gradient->second[out][dy])[v] = sums[v];
        }
    }
}

static void first_convolution_back(Tensors *gradient, Image image, int n) {
    FOR(v, 2) {
        Floats sums[25] = {0}, bias = {0};
        FOR(y, 12) FOR(x, 12) {
            Ints slopes = (Ints)AT(early_gradient[y])[2 * x + v] & (AT(early[n][y])[2 * x + v] > 0);
            bias += (Floats)slopes;
            FOR(c, 4) {
                Floats slope = (Floats)(slopes & (((Ints *)early_corner[n][y])[2 * x + v] == c));
                EACH(dy, 5) EACH(dx, 5) sums[5 * dy + dx] += slope * image[2 * y + c / 2 + dy][2 * x + c % 2 + dx];
            }
        }
        AT(gradient->first_bias)[v] += bias;
        FOR(tap, 25) FOR(i, 16) gradient->first[16 * v + i][tap] += sums[tap][i];
    }
}

// `count` is at most BATCH. One thread at a time: the scratch arrays are static.
float loss_and_gradient(const Tensors *weights, Tensors *gradient, Image *images, const long *labels, int count) {
    first_convolution(weights, images, count);
    second_convolution(weights, count);
    hidden_layer(weights);
    float loss = output_layer_and_back(weights, gradient, labels, count);
    hidden_layer_back(weights, gradient, count);
    memset(gradient->first, 0, sizeof(float[32][25]));
    memset(gradient->first_bias, 0, sizeof(float[32]));
    memset(gradient->second, 0, sizeof(float[64][5][5 * 32]));
    memset(gradient->second_bias, 0, sizeof(float[64]));
    FOR(n, count) if (is_unsure[n]) {
        second_convolution_back(weights, gradient, n);
        first_convolution_back(gradient, images[n], n);
    }
    return loss;
}
