// The loss and gradient of the paper's speech model for one batch.
#include "layers.h"

enum { WIDTH = 64, EARLY = 14 * 14 * 32, LATE = 5 * 5 * WIDTH, MOST = MOST_PLACES * 32 };
static const Shape SHAPES[4] = {{32, 1, 32, 3, 0}, {30, 32, 32, 3, 1}, {14, 32, 64, 3, 0}, {12, 64, 64, 3, 1}};

INLINE void drop(int layer, float *values, const float *early_mask, const float *late_mask) {
    if (layer == 1) FOR(i, EARLY) values[i] *= early_mask[i];
    if (layer == 3) FOR(i, LATE) values[i] *= late_mask[i];
}

// Layers are in the order of `model.parameters()`. The masks are dropout's.
float gradient(const Layer *layers, const Layer *gradients, const float (*images)[32 * 32], const long *labels,
               int count, const float (*early_masks)[EARLY], const float (*late_masks)[LATE]) {
    SCRATCH float turned[4][9 * 64 * 64], values[5][MOST], slopes[5][MOST];
    SCRATCH int places[4][MOST];
    float loss = 0, doubt;
    EACH(l, 4) turn(SHAPES[l], layers[l].weights, turned[l]), clear(gradients[l], taps_of(SHAPES[l]), SHAPES[l].outputs);
    clear(gradients[4], WIDTH, CLASSES);
    FOR(n, count) {
        float means[WIDTH] = {0}, mean_slopes[WIDTH];
        memcpy(values[0], images[n], sizeof images[n]);
        EACH(l, 4) {
            convolve(SHAPES[l], turned[l], layers[l].bias, values[l], values[l + 1], places[l]);
            drop(l, values[l + 1], early_masks[n], late_masks[n]);
        }
        FOR(i, LATE) means[i % WIDTH] += values[4][i] / 25;
        loss += classify(WIDTH, layers[4], gradients[4], means, mean_slopes, labels[n], count, &doubt);
        FOR(i, LATE) slopes[4][i] = mean_slopes[i % WIDTH] / 25;
        EACH(back, 4) {
            int l = 3 - back;
            drop(l, slopes[l + 1], early_masks[n], late_masks[n]);
            convolve_back(SHAPES[l], layers[l].weights, gradients[l], values[l], slopes[l], values[l + 1],
                          slopes[l + 1], places[l]);
        }
    }
    return loss;
}
