// One step of Adam on the paper's MNIST model. Its whole gradient would not fit in a small cache, so none is kept.
#include "layers.h"

enum { BATCH = 10, EARLY = 12 * 12 * 32, FEATURES = 1024, HIDDEN = 512, LAYERS = 4 };
static const Shape FIRST = {28, 1, 32, 5, 1}, SECOND = {12, 32, 64, 5, 1};
static const int INPUTS[LAYERS] = {25, 800, FEATURES, HIDDEN}, OUTPUTS[LAYERS] = {32, 64, HIDDEN, CLASSES};
// A client with two classes is soon sure of most samples. Below this chance of error, a hundredth of Adam's epsilon,
// a sample sends no gradient past the last layer.
static const float SURE = 1e-10;

// Rows of features are padded, or all would compete for the same cache lines.
SCRATCH float pixels[BATCH + 1][28 * 28], early[BATCH][EARLY], late[BATCH][FEATURES];
SCRATCH float features[BATCH][FEATURES + 16], feature_slopes[BATCH][FEATURES + 16];
SCRATCH float hidden[BATCH][HIDDEN], hidden_slopes[BATCH][HIDDEN], doubts[BATCH];
SCRATCH int early_places[BATCH][EARLY], late_places[BATCH][FEATURES];
// Adam's moments for each unit's weights and then its bias. A unit that has had no gradient does not move.
SCRATCH float moments[32 + 64 + HIDDEN + CLASSES][2][FEATURES + 16];
SCRATCH int has_moments[32 + 64 + HIDDEN + CLASSES];
static float step_size, variance_scale;

// Winograd's F(4, 5), along both axes, gives 16 outputs from 64 products in place of 400.
static const float POINTS[8] = {0, 1, -1, 2, -2, .5, -.5};
static const float SCALES[8] = {1, -2. / 9, -2. / 9, 1. / 90, 1. / 90, 32. / 45, 32. / 45, 1};
static const float INPUT_TRANSFORM[8][8] = {
    {1, 0, -5.25, 0, 5.25, 0, -1, 0},    {0, 1, 1, -4.25, -4.25, 1, 1, 0},    {0, -1, 1, 4.25, -4.25, -1, 1, 0},
    {0, .5, .25, -2.5, -1.25, 2, 1, 0},  {0, -.5, .25, 2.5, -1.25, -2, 1, 0}, {0, 2, 4, -2.5, -5, .5, 1, 0},
    {0, -2, 4, 2.5, -5, -.5, 1, 0},      {0, -1, 0, 5.25, 0, -5.25, 0, 1},
};

// The eighth point is infinity, where only the highest power counts.
INLINE float power(int point, int exponent, int highest) {
    return point == 7 ? exponent == highest : __builtin_powif(POINTS[point], exponent);
}

INLINE void transform_inputs(const float *in, int in_stride, float *out, int out_stride) {
    FOR(v, 32 / LANES) {
        Floats values[8];
        EACH(i, 8) values[i] = AT(in + i * in_stride)[v];
        EACH(point, 8) {
            Floats sum = {0};
            EACH(i, 8) if (INPUT_TRANSFORM[point][i]) sum += INPUT_TRANSFORM[point][i] * values[i];
            AT(out + point * out_stride)[v] = sum;
        }
    }
}

INLINE void transform_taps(int point, const float (*in)[32 * 64], float *out) {
    float spread[5];
    EACH(i, 5) spread[i] = SCALES[point] * power(point, i, 4);
    FOR(v, 32 * 64 / LANES) {
        Floats sum = {0};
        EACH(i, 5) sum += spread[i] * AT(in[i])[v];
        AT(out)[v] = sum;
    }
}

// A sample has four tiles of 4 x 4 outputs. `across` and `down` are the points along the two axes.
static void second_convolution(Layer layer) {
    SCRATCH float turned[5][5][32 * 64], row_taps[5][32 * 64], taps[32][64], sums[BATCH][8][8][64];
    SCRATCH float rows[8][BATCH][2][12][32], tiles[8][4 * BATCH][32], products[4 * BATCH][8][64];
    turn(SECOND, layer.weights, (float *)turned);
    FOR(n, BATCH) FOR(y, 12) FOR(x, 2)
        transform_inputs(early[n] + 32 * (12 * y + 4 * x), 32, rows[0][n][x][y], sizeof rows[0] / sizeof(float));
    FOR(n, BATCH) FOR(y, 8) FOR(x, 8) memcpy(sums[n][y][x], layer.bias, sizeof sums[n][y][x]);
    FOR(across, 8) {
        float gather[4];
        EACH(x, 4) gather[x] = power(across, x, 3);
        FOR(dy, 5) transform_taps(across, turned[dy], row_taps[dy]);
        FOR(t, 4 * BATCH) transform_inputs(rows[across][t / 4][t % 2][t & 2 ? 4 : 0], 32, tiles[0][t], 4 * BATCH * 32);
        FOR(down, 8) {
            transform_taps(down, row_taps, taps[0]);
            for (int t = 0; t < 4 * BATCH; t += 5) for (int channel = 0; channel < 64; channel += 2 * LANES) {
                Floats block[5][2] = {0};
                _Pragma("GCC unroll 2") FOR(i, 32) EACH(k, 5) EACH(v, 2) block[k][v] += tiles[down][t + k][i] * AT(taps[i] + channel)[v];
                EACH(k, 5) EACH(v, 2) AT(products[t + k][down] + channel)[v] = block[k][v];
            }
        }
        FOR(t, 4 * BATCH) FOR(v, 64 / LANES) EACH(y, 4) {
            Floats sum = {0};
            EACH(down, 8) if (power(down, y, 3)) sum += power(down, y, 3) * AT(products[t][down])[v];
            EACH(x, 4) AT(sums[t / 4][2 * (t & 2) + y][4 * (t % 2) + x])[v] += gather[x] * sum;
        }
    }
    FOR(n, BATCH) FOR(y, 4) FOR(x, 4) FOR(v, 64 / LANES) {
        Floats window[4];
        EACH(c, 4) window[c] = AT(sums[n][2 * y + c / 2][2 * x + c % 2])[v];
        activate(SECOND, window, 2 * y, 2 * x, v * LANES, late[n], late_places[n]);
    }
    FOR(n, BATCH) FOR(channel, 64) EACH(place, 16) features[n][16 * channel + place] = late[n][64 * place + channel];
}

static void hidden_layer(Layer layer) {
    for (int unit = 0; unit < HIDDEN; unit += 2) for (int n = 0; n < BATCH; n += 5) {
        const float *weights = layer.weights + unit * FEATURES;
        Floats sums[2][5] = {0};
        FOR(v, FEATURES / LANES) {
            if (n) __builtin_prefetch(weights + 2 * FEATURES + 2 * LANES * v);
            EACH(k, 5) EACH(u, 2) sums[u][k] += AT(features[n + k])[v] * AT(weights + u * FEATURES)[v];
        }
        EACH(u, 2) EACH(k, 5) {
            float sum = layer.bias[unit + u];
            EACH(i, LANES) sum += sums[u][k][i];
            hidden[n + k][unit + u] = sum > 0 ? sum : 0;
        }
    }
}

INLINE void adam(float *restrict weights, const float *restrict gradient, float *restrict mean,
                 float *restrict variance, int count) {
    float size = step_size, scale = variance_scale;
    FOR(i, count) {
        mean[i] += .1f * (gradient[i] - mean[i]);
        variance[i] = .999f * variance[i] + .001f * gradient[i] * gradient[i];
        weights[i] -= size * mean[i] / (sqrtf(variance[i]) * scale + 1e-8f);
    }
}

static void step_unit(const Layer *layers, int l, int unit, const float *gradient, float bias_gradient) {
    int row = unit, width = INPUTS[l];
    FOR(before, l) row += OUTPUTS[before];
    if (!has_moments[row] && !bias_gradient) return;
    if (!has_moments[row]++) memset(moments[row], 0, sizeof moments[row]);
    adam(layers[l].weights + unit * width, gradient, moments[row][0], moments[row][1], width);
    adam(layers[l].bias + unit, &bias_gradient, moments[row][0] + width, moments[row][1] + width, 1);
}

static void hidden_layer_back_and_step(const Layer *layers, int count) {
    SCRATCH float gradient[FEATURES], nothing[FEATURES];
    memset(feature_slopes, 0, sizeof feature_slopes);
    FOR(unit, HIDDEN) {
        int active[BATCH + 1], found = 0;
        float bias_gradient = 0;
        FOR(n, count) active[found] = n, found += (doubts[n] > SURE) & (hidden[n][unit] > 0);
        FOR(i, found) bias_gradient += hidden_slopes[active[i]][unit];
        for (int start = 0; found && start < FEATURES; start += 4 * LANES) {
            Floats sums[4] = {0}, weights[4];
            EACH(v, 4) weights[v] = AT(layers[2].weights + unit * FEATURES + start)[v];
            FOR(i, found) {
                int n = active[i];
                float slope = hidden_slopes[n][unit];
                EACH(v, 4) sums[v] += slope * AT(features[n] + start)[v];
                EACH(v, 4) AT(feature_slopes[n] + start)[v] += slope * weights[v];
            }
            EACH(v, 4) AT(gradient + start)[v] = sums[v];
        }
        step_unit(layers, 2, unit, found ? gradient : nothing, bias_gradient);
    }
}

// Layers are in the order of `model.parameters()`; `gradients` is scratch. Step 1 starts Adam afresh.
float adam_step(const Layer *layers, const Layer *gradients, const float *images, const long *labels, int count,
                int step, float rate) {
    SCRATCH float turned[25 * 32], late_slopes[FEATURES], early_slopes[EARLY];
    float loss = 0;
    if (step == 1) memset(has_moments, 0, sizeof has_moments);
    step_size = rate / (1 - pow(.9, step)), variance_scale = 1 / sqrt(1 - pow(.999, step));
    FOR(l, LAYERS) if (l != 2) clear(gradients[l], INPUTS[l], OUTPUTS[l]);

    memcpy(pixels, images, count * sizeof pixels[0]);
    turn(FIRST, layers[0].weights, turned);
    FOR(n, count) convolve(FIRST, turned, layers[0].bias, pixels[n], early[n], early_places[n]);
    second_convolution(layers[1]);
    hidden_layer(layers[2]);
    FOR(n, count) loss += classify(HIDDEN, layers[3], gradients[3], hidden[n], hidden_slopes[n], labels[n], count, doubts + n);

    hidden_layer_back_and_step(layers, count);
    FOR(n, count) if (doubts[n] > SURE) {
        FOR(channel, 64) EACH(place, 16) late_slopes[64 * place + channel] = feature_slopes[n][16 * channel + place];
        convolve_back(SECOND, layers[1].weights, gradients[1], early[n], early_slopes, late[n], late_slopes, late_places[n]);
        convolve_back(FIRST, layers[0].weights, gradients[0], pixels[n], 0, early[n], early_slopes, early_places[n]);
    }
    FOR(l, LAYERS) FOR(unit, l == 2 ? 0 : OUTPUTS[l])
        step_unit(layers, l, unit, gradients[l].weights + unit * INPUTS[l], gradients[l].bias[unit]);
    return loss;
}
