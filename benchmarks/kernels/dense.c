// The mean cross-entropy of Linear, ReLU, Linear, and its gradient. Tensors are laid out as torch has them.
#include "vectors.h"

enum { HIDDEN = 128, MOST_SAMPLES = 32, MOST_WIDTH = 784, CONTEXT = 8, EMBEDDING = 8 };
// One value for each of LANES samples.
typedef float lanes __attribute__((vector_size(4 * LANES)));

// out[row] = bias[row] + sum of weights[row][column] * in[column], with any strides, so that it also transposes.
static inline void multiply(lanes *out, const float *weights, const float *bias, const lanes *in, int rows, int columns,
                            int row_stride, int column_stride) {
    for (int first = 0; first < rows; first += 8) {
        int row = first + 8 > rows ? rows - 8 : first;
        lanes sums[8] = {0};
        for (int column = 0; column < columns; column++)
            for (int k = 0; k < 8; k++) sums[k] += weights[(row + k) * row_stride + column * column_stride] * in[column];
        for (int k = 0; k < 8; k++) out[row + k] = sums[k] + (bias ? bias[row + k] : 0);
    }
}

static void add_outer(float *weights, float *bias, const lanes *slopes, const float *in, int rows, int columns,
                      int samples, int is_first) {
    for (int row = 0; row < rows; row++) {
        float *restrict out = weights + row * columns, total = is_first ? 0 : bias[row];
        int live[LANES], count = 0;
        for (int sample = 0; sample < samples; sample++) {
            live[count] = sample, count += slopes[row][sample] != 0;
            total += slopes[row][sample];
        }
        bias[row] = total;
        for (int column = 0; column < columns; column += LANES) {
            lanes sum = {0}, value;
            if (!is_first) memcpy(&sum, out + column, sizeof sum);
            for (int k = 0; k < count; k++) {
                memcpy(&value, in + live[k] * columns + column, sizeof value);
                sum += slopes[row][live[k]] * value;
            }
            memcpy(out + column, &sum, sizeof sum);
        }
    }
}

// `width` is a multiple of LANES. Where `input_slopes` is given, it gets the gradient of the inputs.
static float dense(float **parameters, float **gradients, const float *inputs, const long *labels, int samples,
                   int width, int classes, float *input_slopes) {
    lanes in[MOST_WIDTH], hidden[HIDDEN], scores[HIDDEN], slopes[HIDDEN];
    float activations[LANES * HIDDEN], loss = 0;
    for (int first = 0; first < samples; first += LANES) {
        int count = samples - first < LANES ? samples - first : LANES;
        memset(in, 0, width * sizeof *in);
        for (int sample = 0; sample < count; sample++)
            for (int i = 0; i < width; i++) in[i][sample] = inputs[(first + sample) * width + i];
        multiply(hidden, parameters[0], parameters[1], in, HIDDEN, width, width, 1);
        for (int j = 0; j < HIDDEN; j++)
            for (int sample = 0; sample < LANES; sample++)
                activations[sample * HIDDEN + j] = hidden[j][sample] = hidden[j][sample] > 0 ? hidden[j][sample] : 0;
        multiply(scores, parameters[2], parameters[3], hidden, classes, HIDDEN, HIDDEN, 1);
        for (int sample = 0; sample < count; sample++) {
            float top = scores[0][sample], total = 0;
            int label = labels[first + sample];
            for (int c = 1; c < classes; c++) top = scores[c][sample] > top ? scores[c][sample] : top;
            loss += top - scores[label][sample];
            for (int c = 0; c < classes; c++) total += scores[c][sample] = expf(scores[c][sample] - top);
            loss += logf(total);
            for (int c = 0; c < classes; c++) scores[c][sample] = (scores[c][sample] / total - (c == label)) / samples;
        }
        add_outer(gradients[2], gradients[3], scores, activations, classes, HIDDEN, count, !first);
        multiply(slopes, parameters[2], 0, scores, HIDDEN, classes, 1, HIDDEN);
        for (int j = 0; j < HIDDEN; j++)
            for (int sample = 0; sample < LANES; sample++) slopes[j][sample] *= hidden[j][sample] > 0;
        add_outer(gradients[0], gradients[1], slopes, inputs + first * width, HIDDEN, width, count, !first);
        if (!input_slopes) continue;
        multiply(in, parameters[0], 0, slopes, width, HIDDEN, 1, width);
        for (int sample = 0; sample < count; sample++)
            for (int i = 0; i < width; i++) input_slopes[(first + sample) * width + i] = in[i][sample];
    }
    return loss / samples;
}

float images(float **parameters, float **gradients, const float *pixels, const long *labels, int samples) {
    return dense(parameters, gradients, pixels, labels, samples, 784, 10, 0);
}

// The first tensor is the embedding of 65 characters.
float characters(float **parameters, float **gradients, const long *text, const long *labels, int samples) {
    float inputs[MOST_SAMPLES * CONTEXT * EMBEDDING], slopes[MOST_SAMPLES * CONTEXT * EMBEDDING];
    for (int i = 0; i < samples * CONTEXT; i++)
        memcpy(inputs + i * EMBEDDING, parameters[0] + text[i] * EMBEDDING, EMBEDDING * sizeof(float));
    float loss = dense(parameters + 1, gradients + 1, inputs, labels, samples, CONTEXT * EMBEDDING, 65, slopes);
    memset(gradients[0], 0, 65 * EMBEDDING * sizeof(float));
    for (int i = 0; i < samples * CONTEXT; i++)
        for (int k = 0; k < EMBEDDING; k++) gradients[0][text[i] * EMBEDDING + k] += slopes[i * EMBEDDING + k];
    return loss;
}
