/* liquid-dsp's OFDM frame receiver: one user, QPSK, no FEC, 512 subcarriers, 23 dB of SNR.
 * Prints MS/s per CPU second on back-to-back frames, then on noise. */
#include <complex.h>
#include <liquid/liquid.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { SUBCARRIERS = 512, PREFIX = 64, PAYLOAD_BYTES = 1000, FRAMES = 500, TAIL_SAMPLES = 4096 };

struct air {
    float complex *samples;
    size_t count;
};

static float complex *grow(struct air *air, size_t more) {
    air->samples = realloc(air->samples, (air->count + more) * sizeof *air->samples);
    if (!air->samples) exit(EXIT_FAILURE);
    air->count += more;
    return air->samples + air->count - more;
}

static struct air transmit(void) {
    ofdmflexframegenprops_s link = {
        .check = LIQUID_CRC_32, .fec0 = LIQUID_FEC_NONE, .fec1 = LIQUID_FEC_NONE, .mod_scheme = LIQUID_MODEM_QPSK};
    ofdmflexframegen generator = ofdmflexframegen_create(SUBCARRIERS, PREFIX, 0, NULL, &link);
    struct air air = {0};
    unsigned char bytes[PAYLOAD_BYTES];
    for (int frame = 0; frame < FRAMES; frame++) {
        for (size_t byte = 0; byte < sizeof bytes; byte++) bytes[byte] = (unsigned char)rand();
        ofdmflexframegen_assemble(generator, bytes, bytes, sizeof bytes);
        while (!ofdmflexframegen_write(generator, grow(&air, SUBCARRIERS + PREFIX), SUBCARRIERS + PREFIX)) {}
    }
    float complex *tail = grow(&air, TAIL_SAMPLES);
    for (int n = 0; n < TAIL_SAMPLES; n++) tail[n] = 0;
    ofdmflexframegen_destroy(generator);
    return air;
}

static int on_frame(unsigned char *header, int header_valid, unsigned char *payload, unsigned length,
                    int payload_valid, framesyncstats_s stats, void *intact) {
    if (payload_valid) ++*(int *)intact;
    return 0;
}

/* Receives `air` times `gain` plus noise, and fails unless `expected` frames arrive. */
static double rate(struct air air, float gain, int expected) {
    for (size_t n = 0; n < air.count; n++) air.samples[n] = gain * air.samples[n] + 0.05f * CMPLXF(randnf(), randnf());
    int intact = 0;
    ofdmflexframesync receiver = ofdmflexframesync_create(SUBCARRIERS, PREFIX, 0, NULL, on_frame, &intact);
    clock_t before = clock();
    ofdmflexframesync_execute(receiver, air.samples, air.count);
    double cpu_seconds = (double)(clock() - before) / CLOCKS_PER_SEC;
    ofdmflexframesync_destroy(receiver);
    if (100 * intact < 99 * expected) {
        fprintf(stderr, "liquid-dsp decoded only %d of %d frames\n", intact, expected);
        exit(EXIT_FAILURE);
    }
    return air.count / cpu_seconds / 1e6;
}

int main(void) {
    struct air air = transmit();
    double loaded = rate(air, 1, FRAMES);
    printf("%f %f\n", loaded, rate(air, 0, 0));
    free(air.samples);
}
