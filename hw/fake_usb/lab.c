#include "lab.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

// In steps of the converter.
enum { DC_STEPS = 3 };

void (*_Atomic complete_rx_transfer)(void);
void (*_Atomic complete_tx_transfer)(void);

static _Atomic int64_t heard_samples, radiated_samples;

static FILE *open_named(const char *variable, const char *mode) {
    const char *path = getenv(variable);
    return path ? fopen(path, mode) : NULL;
}

static bool has_passed(const char *variable, int64_t samples) {
    const char *place = getenv(variable);
    return place && samples >= atoll(place);
}

bool setting_is(const char *name, const char *value) {
    const char *given = getenv(name);
    return given && strcmp(given, value) == 0;
}

bool fault_is_due(const char *name, bool *has_struck) {
    if (*has_struck || !has_passed(name, heard_samples)) return false;
    *has_struck = true;
    return true;
}

bool is_unplugged(void) { return has_passed("FAKE_USB_UNPLUG_AT", heard_samples + radiated_samples); }

int record(const char *format, ...) {
    FILE *log = open_named("FAKE_USB_LOG", "a");
    if (!log) return 0;
    va_list arguments;
    va_start(arguments, format);
    vfprintf(log, format, arguments);
    va_end(arguments);
    fputs("\n", log);
    return fclose(log);
}

double clock_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

// -1, 0 or 1, from Marsaglia's xorshift generator.
static int noise_steps(void) {
    static uint32_t state = 1;
    state ^= state << 13;
    state ^= state >> 17;
    state ^= state << 5;
    return (int)(state % 3) - 1;
}

static void await_samples(size_t count, double rate) {
    static double due_seconds;
    if (due_seconds == 0) due_seconds = clock_seconds();
    due_seconds += (double)count / rate;
    const double left_seconds = due_seconds - clock_seconds();
    if (left_seconds > 0) usleep((useconds_t)(1e6 * left_seconds));
}

void hear(int16_t *values, size_t count, int full_scale, double rate) {
    float *signal = calloc(2 * count, sizeof(float));
    FILE *air = open_named("FAKE_USB_HEARS", "rb");
    if (air) {
        fseek(air, heard_samples * 2 * (long)sizeof(float), SEEK_SET);
        if (fread(signal, sizeof(float), 2 * count, air) == 0 && ferror(air)) abort();
        fclose(air);
    }
    for (size_t n = 0; n < 2 * count; n++) {
        const long level = lrintf(signal[n] * (float)full_scale) + noise_steps() + DC_STEPS;
        values[n] = (int16_t)(level < -full_scale   ? -full_scale
                              : level >= full_scale ? full_scale - 1
                                                    : level);
    }
    free(signal);
    heard_samples += (int64_t)count;
    await_samples(count, rate);
}

void miss(size_t count) { heard_samples += (int64_t)count; }

void radiate(const int16_t *values, size_t count, int full_scale) {
    FILE *air = open_named("FAKE_USB_SENDS", radiated_samples == 0 ? "wb" : "ab");
    radiated_samples += (int64_t)count;
    if (!air) return;
    float *signal = malloc(2 * count * sizeof(float));
    for (size_t n = 0; n < 2 * count; n++) signal[n] = (float)values[n] / (float)full_scale;
    fwrite(signal, sizeof(float), 2 * count, air);
    free(signal);
    fclose(air);
}
