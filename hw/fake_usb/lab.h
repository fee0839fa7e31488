// What the three fake libraries share: their settings, a log of calls, and the air.
// docs/virtual-radio.md lists the environment variables.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// Whether the environment variable `name` has this value.
bool setting_is(const char *name, const char *value);

// True, once, when the receiver has got past the sample that the variable `name` gives.
bool fault_is_due(const char *name, bool *has_struck);

// Whether so many samples have moved that the radio is gone.
bool is_unplugged(void);

// Notes a call that would reach the hardware, as one line of the log.
__attribute__((format(printf, 1, 2))) int record(const char *format, ...);

double clock_seconds(void);

// Fills `values` with I and Q of the next `count` samples of the air, with noise and DC, as whole
// numbers from -full_scale to full_scale - 1. It takes as long as they last at `rate`.
void hear(int16_t *values, size_t count, int full_scale, double rate);

// Lets `count` samples of the air pass unheard.
void miss(size_t count);

// Puts `count` samples on the air.
void radiate(const int16_t *values, size_t count, int full_scale);

// While a HackRF or an RTL-SDR streams, these complete one of its USB transfers.
extern void (*_Atomic complete_rx_transfer)(void);
extern void (*_Atomic complete_tx_transfer)(void);
