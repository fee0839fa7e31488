// libbladeRF, with one bladeRF 2.0, or a bladeRF 1 if FAKE_USB_MODEL is bladerf1.
#include "lab.h"

#include <libbladeRF.h>
#include <stdlib.h>
#include <string.h>

enum { FULL_SCALE = 2048, OVERFLOW_SAMPLES = 20000 };

typedef struct {
    int generation;
    bladerf_direction direction;
    const char *name;
    struct bladerf_range range;
    bladerf_gain gain_db;
} Stage;

static Stage stages[] = {
    {1, BLADERF_RX, "lna", {0, 6, 3, 1}, 6},
    {1, BLADERF_RX, "rxvga1", {5, 30, 1, 1}, 30},
    {1, BLADERF_RX, "rxvga2", {0, 30, 3, 1}, 3},
    {1, BLADERF_TX, "txvga1", {-35, -4, 1, 1}, -14},
    {1, BLADERF_TX, "txvga2", {0, 25, 1, 1}, 0},
    {2, BLADERF_RX, "full", {-4, 71, 1, 1}, 71},
    {2, BLADERF_TX, "dsa", {-89750, 0, 250, 0.001f}, -10},
};
static const Stage *const STAGES_END = stages + sizeof stages / sizeof *stages;

static struct bladerf {
    struct bladerf_rational_rate rate;
    bladerf_frequency frequency_hz;
    bladerf_bandwidth bandwidth_hz;
    bladerf_gain_mode gain_mode;
    bladerf_timestamp rx_ticks;
    // What is queued for the transmitter, as a ring of I and Q. Disabling the channel discards it.
    int16_t *queue;
    size_t queue_samples, queued_samples;
} radio;

static int generation(void) { return setting_is("FAKE_USB_MODEL", "bladerf1") ? 1 : 2; }

static bool belongs(const Stage *stage, bladerf_channel channel) {
    return stage->generation == generation() &&
           (stage->direction == BLADERF_TX) == BLADERF_CHANNEL_IS_TX(channel);
}

static Stage *stage_named(bladerf_channel channel, const char *name) {
    for (Stage *stage = stages; stage < STAGES_END; stage++)
        if (belongs(stage, channel) && strcmp(stage->name, name) == 0) return stage;
    abort();
}

// Streams.

int bladerf_sync_config(struct bladerf *device, bladerf_channel_layout layout, bladerf_format format,
                        unsigned buffers, unsigned buffer_samples, unsigned transfers, unsigned timeout_ms) {
    if (layout != BLADERF_TX_X1) return 0;
    device->queue_samples = (size_t)buffers * buffer_samples;
    device->queue = realloc(device->queue, 2 * device->queue_samples * sizeof(int16_t));
    return 0;
}

int bladerf_enable_module(struct bladerf *device, bladerf_channel channel, bool enable) {
    if (is_unplugged()) return BLADERF_ERR_NODEV;
    return record(!enable ? "stop" : BLADERF_CHANNEL_IS_TX(channel) ? "transmit" : "receive");
}

// The samples up to a break come with the status that tells of it.
int bladerf_sync_rx(struct bladerf *device, void *samples, unsigned count, struct bladerf_metadata *metadata,
                    unsigned timeout_ms) {
    static bool has_overflowed;
    if (is_unplugged()) return BLADERF_ERR_IO;
    hear(samples, count, FULL_SCALE, (double)device->rate.integer);
    *metadata = (struct bladerf_metadata){.timestamp = device->rx_ticks, .actual_count = count};
    device->rx_ticks += count;
    if (fault_is_due("FAKE_USB_OVERFLOW_AT", &has_overflowed)) {
        miss(OVERFLOW_SAMPLES);
        device->rx_ticks += OVERFLOW_SAMPLES;
        metadata->status = BLADERF_META_STATUS_OVERRUN;
    }
    return 0;
}

// A sample leaves only when later ones push it out of the queue.
int bladerf_sync_tx(struct bladerf *device, const void *samples, unsigned count,
                    struct bladerf_metadata *metadata, unsigned timeout_ms) {
    if (is_unplugged()) return BLADERF_ERR_IO;
    const size_t sample_bytes = 2 * sizeof(int16_t);
    int16_t *leaving = malloc(count * sample_bytes);
    size_t leaving_samples = 0;
    for (size_t n = 0; n < count; n++) {
        int16_t *slot = device->queue + 2 * (device->queued_samples % device->queue_samples);
        if (device->queued_samples++ >= device->queue_samples)
            memcpy(leaving + 2 * leaving_samples++, slot, sample_bytes);
        memcpy(slot, (const int16_t *)samples + 2 * n, sample_bytes);
    }
    if (leaving_samples > 0) radiate(leaving, leaving_samples, FULL_SCALE);
    free(leaving);
    return 0;
}

int bladerf_get_timestamp(struct bladerf *device, bladerf_direction direction, bladerf_timestamp *ticks) {
    *ticks = (bladerf_timestamp)(clock_seconds() * (double)device->rate.integer);
    return 0;
}

// The module restarts the timestamps through this register.
int bladerf_config_gpio_write(struct bladerf *device, uint32_t value) { return 0; }

int bladerf_config_gpio_read(struct bladerf *device, uint32_t *value) {
    *value = 0;
    return 0;
}

// Gains.

int bladerf_get_gain_stages(struct bladerf *device, bladerf_channel channel, const char **names,
                            size_t room) {
    size_t count = 0;
    for (const Stage *stage = stages; stage < STAGES_END; stage++) {
        if (!belongs(stage, channel)) continue;
        if (names && count < room) names[count] = stage->name;
        count++;
    }
    return (int)count;
}

int bladerf_get_gain_stage_range(struct bladerf *device, bladerf_channel channel, const char *name,
                                 const struct bladerf_range **range) {
    *range = &stage_named(channel, name)->range;
    return 0;
}

int bladerf_set_gain_stage(struct bladerf *device, bladerf_channel channel, const char *name,
                           bladerf_gain gain_db) {
    stage_named(channel, name)->gain_db = gain_db;
    return record("%s %d", name, gain_db);
}

int bladerf_get_gain_stage(struct bladerf *device, bladerf_channel channel, const char *name,
                           bladerf_gain *gain_db) {
    *gain_db = stage_named(channel, name)->gain_db;
    return 0;
}

int bladerf_set_gain_mode(struct bladerf *device, bladerf_channel channel, bladerf_gain_mode mode) {
    device->gain_mode = mode;
    return record("automatic %d", mode != BLADERF_GAIN_MGC);
}

int bladerf_get_gain_mode(struct bladerf *device, bladerf_channel channel, bladerf_gain_mode *mode) {
    *mode = device->gain_mode;
    return 0;
}

// Rate, frequency and filter.

int bladerf_set_rational_sample_rate(struct bladerf *device, bladerf_channel channel,
                                     struct bladerf_rational_rate *rate,
                                     struct bladerf_rational_rate *actual) {
    device->rate = *rate;
    if (actual) *actual = *rate;
    return record("rate %.0f", (double)rate->integer);
}

int bladerf_get_rational_sample_rate(struct bladerf *device, bladerf_channel channel,
                                     struct bladerf_rational_rate *rate) {
    *rate = device->rate;
    return 0;
}

int bladerf_set_frequency(struct bladerf *device, bladerf_channel channel, bladerf_frequency hertz) {
    device->frequency_hz = hertz;
    return record("frequency %.0f", (double)hertz);
}

int bladerf_get_frequency(struct bladerf *device, bladerf_channel channel, bladerf_frequency *hertz) {
    *hertz = device->frequency_hz;
    return 0;
}

int bladerf_set_bandwidth(struct bladerf *device, bladerf_channel channel, bladerf_bandwidth hertz,
                          bladerf_bandwidth *actual) {
    device->bandwidth_hz = hertz;
    if (actual) *actual = hertz;
    return record("filter %u", hertz);
}

int bladerf_get_bandwidth(struct bladerf *device, bladerf_channel channel, bladerf_bandwidth *hertz) {
    *hertz = device->bandwidth_hz;
    return 0;
}

#define FIXED_RANGE(function, least, most)                                                                   \
    int function(struct bladerf *device, bladerf_channel channel, const struct bladerf_range **range) {      \
        static const struct bladerf_range fixed = {least, most, 1, 1};                                       \
        *range = &fixed;                                                                                     \
        return 0;                                                                                            \
    }

FIXED_RANGE(bladerf_get_sample_rate_range, 520834, 61440000)
FIXED_RANGE(bladerf_get_frequency_range, 70000000, 6000000000)
FIXED_RANGE(bladerf_get_bandwidth_range, 200000, 56000000)

// Finding and opening.

const char *bladerf_backend_str(bladerf_backend backend) { return "libusb"; }
const char *bladerf_get_board_name(struct bladerf *device) {
    return generation() == 1 ? "bladerf1" : "bladerf2";
}
size_t bladerf_get_channel_count(struct bladerf *device, bladerf_direction direction) { return 1; }
bool bladerf_devinfo_matches(const struct bladerf_devinfo *a, const struct bladerf_devinfo *b) {
    return true;
}
void bladerf_free_device_list(struct bladerf_devinfo *devices) {}
void bladerf_close(struct bladerf *device) {}

void bladerf_init_devinfo(struct bladerf_devinfo *info) {
    *info = (struct bladerf_devinfo){.serial = "0123456789abcdef0123456789abcdef"};
}

int bladerf_get_devinfo_from_str(const char *text, struct bladerf_devinfo *info) {
    bladerf_init_devinfo(info);
    return 0;
}

int bladerf_get_device_list(struct bladerf_devinfo **devices) {
    static struct bladerf_devinfo only;
    bladerf_init_devinfo(&only);
    *devices = &only;
    return 1;
}

int bladerf_open_with_devinfo(struct bladerf **device, struct bladerf_devinfo *info) {
    *device = &radio;
    return 0;
}
