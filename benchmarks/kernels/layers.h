// Layers for one sample, with channels last. Pooling and ReLU leave nine in ten of the gradients that flow back at
// zero. torch multiplies those; these do not.
#include "vectors.h"

enum { CLASSES = 10, MOST_PLACES = 30 * 30 };
// A convolution of a square input, then 2 x 2 pooling or none, then ReLU.
typedef struct { int side, inputs, outputs, kernel, pooled; } Shape;
typedef struct { float *weights, *bias; } Layer;

INLINE int taps_of(Shape s) { return s.kernel * s.kernel * s.inputs; }
INLINE int output_side(Shape s) { return (s.side - s.kernel + 1) >> s.pooled; }

INLINE void clear(Layer layer, int inputs, int outputs) {
    memset(layer.weights, 0, inputs * outputs * sizeof(float));
    memset(layer.bias, 0, outputs * sizeof(float));
}

// From torch's [output][tap] to [tap][output].
INLINE void turn(Shape s, const float *weights, float *turned) {
    FOR(block, s.outputs / 8) FOR(tap, taps_of(s)) EACH(i, 8)
        turned[tap * s.outputs + 8 * block + i] = weights[(8 * block + i) * taps_of(s) + tap];
}

// Stores the 2 x 2 window at y, x, and the place in the input from which each value came.
INLINE void activate(Shape s, const Floats window[4], int y, int x, int channel, float *out, int *places) {
    Floats best = {0};
    Ints place = {0};
    EACH(c, 4) {
        int row = y + c / 2, column = x + c % 2;
        if (!s.pooled) best = (Floats){0};
        Ints larger = window[c] > best;
        best = (Floats)(((Ints)window[c] & larger) | ((Ints)best & ~larger));
        place = ((row * s.side + column) & larger) | (place & ~larger);
        int at = ((row >> s.pooled) * output_side(s) + (column >> s.pooled)) * s.outputs + channel;
        if (!s.pooled || c == 3) *AT(out + at) = best, *(Ints *)(places + at) = place;
    }
}

INLINE int is_blank(const float *pixels, int count) {
    static const float nothing[8];
    return !memcmp(pixels, nothing, count * sizeof(float));
}

INLINE void convolve(Shape s, const float *turned, const float *bias, const float *in, float *out, int *places) {
    int windows = (s.side - s.kernel + 1) / 2, run = s.kernel * s.inputs;
    for (int channel = 0; channel < s.outputs; channel += 2 * LANES) FOR(y, windows) FOR(x, windows) {
        Floats sums[2][4];
        EACH(v, 2) EACH(c, 4) sums[v][c] = AT(bias + channel)[v];
        _Pragma("GCC unroll 1") FOR(dy, s.kernel) {
            const float *row = in + ((2 * y + dy) * s.side + 2 * x) * s.inputs;
            if (s.inputs == 1 && is_blank(row, s.kernel + 1) && is_blank(row + s.side, s.kernel + 1)) continue;
            _Pragma("GCC unroll 5") FOR(i, run) EACH(c, 4) EACH(v, 2) {
                float value = row[(c / 2 * s.side + c % 2) * s.inputs + i];
                sums[v][c] += value * AT(turned + (dy * run + i) * s.outputs + channel)[v];
            }
        }
        EACH(v, 2) activate(s, sums[v], 2 * y, 2 * x, channel + v * LANES, out, places);
    }
}

// Adds to `gradient`, and sets `in_slopes`. A one-channel input has no slopes, and is read up to 8 floats past its end.
INLINE void convolve_back(Shape s, const float *weights, Layer gradient, const float *in, float *in_slopes,
                          const float *out, const float *out_slopes, const int *places) {
    typedef float Row __attribute__((vector_size(32), aligned(4), may_alias));
    if (s.inputs > 1) memset(in_slopes, 0, s.side * s.side * s.inputs * sizeof(float));
    FOR(channel, s.outputs) {
        int found = 0, starts[MOST_PLACES + 1];
        float slopes[MOST_PLACES + 1], *sum = gradient.weights + channel * taps_of(s), bias = 0;
        FOR(i, output_side(s) * output_side(s)) {
            int at = i * s.outputs + channel;
            starts[found] = places[at] * s.inputs, slopes[found] = out_slopes[at];
            found += out[at] > 0;
        }
        if (!found) continue;
        FOR(i, found) bias += slopes[i];
        gradient.bias[channel] += bias;
        if (s.inputs == 1) {
            Row rows[5] = {0};
            FOR(i, found) EACH(dy, s.kernel) rows[dy] += slopes[i] * *(Row *)(in + starts[i] + dy * s.side);
            EACH(dy, s.kernel) EACH(dx, s.kernel) sum[dy * s.kernel + dx] += rows[dy][dx];
            continue;
        }
        // Rows of 3 x 32, 5 x 32 and 3 x 64 taps all split into a few runs that fit in the registers.
        const int vectors = (s.kernel == 5 ? 80 : 96) / LANES;
        FOR(dy, s.kernel) for (int start = 0; start < s.kernel * s.inputs; start += vectors * LANES) {
            int tap = dy * s.kernel * s.inputs + start, shift = dy * s.side * s.inputs + start;
            Floats held[12];
            EACH(v, 12) if (v < vectors) held[v] = AT(sum + tap)[v];
            FOR(i, found) EACH(v, 12) if (v < vectors) held[v] += slopes[i] * AT(in + shift + starts[i])[v];
            EACH(v, 12) if (v < vectors) AT(sum + tap)[v] = held[v];
            EACH(v, 12) if (v < vectors) held[v] = AT(weights + channel * taps_of(s) + tap)[v];
            FOR(i, found) {
                float slope = slopes[i], *back = in_slopes + shift + starts[i];
                EACH(v, 12) if (v < vectors) AT(back)[v] += slope * held[v];
            }
        }
    }
}

// A linear layer and cross-entropy, forth and back, for one of `count` samples. Sets the chance of a wrong class.
INLINE float classify(int width, Layer layer, Layer gradient, const float *restrict in, float *restrict in_slopes,
                      int label, int count, float *doubt) {
    float scores[CLASSES], largest = -INFINITY, sum = 0;
    FOR(k, CLASSES) {
        float score = layer.bias[k];
        FOR(i, width) score += in[i] * layer.weights[k * width + i];
        largest = fmaxf(largest, scores[k] = score);
    }
    FOR(k, CLASSES) sum += expf(scores[k] - largest);
    memset(in_slopes, 0, width * sizeof(float));
    *doubt = 0;
    FOR(k, CLASSES) {
        float chance = expf(scores[k] - largest) / sum, slope = (chance - (k == label)) / count;
        if (k != label) *doubt += chance;
        gradient.bias[k] += slope;
        FOR(i, width) gradient.weights[k * width + i] += slope * in[i];
        FOR(i, width) in_slopes[i] += slope * layer.weights[k * width + i];
    }
    return (logf(sum) - (scores[label] - largest)) / count;
}
