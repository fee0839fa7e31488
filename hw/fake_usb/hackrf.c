// libhackrf, with one HackRF One.
#include "lab.h"

#include <libhackrf/hackrf.h>
#include <stdio.h>

enum { TRANSFER_SAMPLES = 131072, TRANSFER_BYTES = 2 * TRANSFER_SAMPLES, FULL_SCALE = 128 };
// So many transfers are on the bus at once. Stopping cancels them.
enum { BUS_TRANSFERS = 4 };

static struct hackrf_device {
    double rate;
    hackrf_sample_block_cb_fn callback;
    void *context;
    int8_t transfers[BUS_TRANSFERS][TRANSFER_BYTES];
    int oldest;
} radio;

static int16_t levels[TRANSFER_BYTES];

static void hand_to_driver(int8_t *bytes) {
    hackrf_transfer transfer = {.device = &radio,
                                .buffer = (uint8_t *)bytes,
                                .buffer_length = TRANSFER_BYTES,
                                .valid_length = TRANSFER_BYTES,
                                .rx_ctx = radio.context,
                                .tx_ctx = radio.context};
    radio.callback(&transfer);
}

static void receive_transfer(void) {
    hear(levels, TRANSFER_SAMPLES, FULL_SCALE, radio.rate);
    for (int n = 0; n < TRANSFER_BYTES; n++) radio.transfers[0][n] = (int8_t)levels[n];
    hand_to_driver(radio.transfers[0]);
}

static void send_transfer(void) {
    int8_t *bytes = radio.transfers[radio.oldest];
    for (int n = 0; n < TRANSFER_BYTES; n++) levels[n] = bytes[n];
    radiate(levels, TRANSFER_SAMPLES, FULL_SCALE);
    hand_to_driver(bytes);
    radio.oldest = (radio.oldest + 1) % BUS_TRANSFERS;
}

int hackrf_start_rx(hackrf_device *device, hackrf_sample_block_cb_fn callback, void *context) {
    device->callback = callback;
    device->context = context;
    complete_rx_transfer = receive_transfer;
    return record("receive");
}

int hackrf_start_tx(hackrf_device *device, hackrf_sample_block_cb_fn callback, void *context) {
    device->callback = callback;
    device->context = context;
    for (int slot = 0; slot < BUS_TRANSFERS; slot++) hand_to_driver(device->transfers[slot]);
    complete_tx_transfer = send_transfer;
    return record("transmit");
}

int hackrf_stop_rx(hackrf_device *device) {
    complete_rx_transfer = NULL;
    return record("stop");
}

int hackrf_stop_tx(hackrf_device *device) {
    complete_tx_transfer = NULL;
    return record("stop");
}

int hackrf_is_streaming(hackrf_device *device) {
    return complete_rx_transfer || complete_tx_transfer ? HACKRF_TRUE : HACKRF_ERROR_STREAMING_STOPPED;
}

// Settings.

int hackrf_set_sample_rate(hackrf_device *device, const double rate) {
    device->rate = rate;
    return record("rate %.0f", rate);
}

int hackrf_set_freq(hackrf_device *device, const uint64_t hertz) {
    return record("frequency %.0f", (double)hertz);
}

int hackrf_set_baseband_filter_bandwidth(hackrf_device *device, const uint32_t hertz) {
    return record("filter %u", hertz);
}

uint32_t hackrf_compute_baseband_filter_bw(const uint32_t hertz) { return hertz; }
uint32_t hackrf_compute_baseband_filter_bw_round_down_lt(const uint32_t hertz) { return hertz - 1000000; }
int hackrf_set_amp_enable(hackrf_device *device, const uint8_t on) { return record("AMP %d", on); }
int hackrf_set_antenna_enable(hackrf_device *device, const uint8_t on) { return record("bias %d", on); }
int hackrf_set_lna_gain(hackrf_device *device, uint32_t gain_db) { return record("LNA %u", gain_db); }
int hackrf_set_vga_gain(hackrf_device *device, uint32_t gain_db) { return record("VGA %u", gain_db); }
int hackrf_set_txvga_gain(hackrf_device *device, uint32_t gain_db) { return record("TXVGA %u", gain_db); }

// Finding and opening.

int hackrf_init() { return HACKRF_SUCCESS; }
int hackrf_exit() { return HACKRF_SUCCESS; }
int hackrf_close(hackrf_device *device) { return HACKRF_SUCCESS; }
void hackrf_device_list_free(hackrf_device_list_t *list) {}
const char *hackrf_error_name(enum hackrf_error code) { return "an error of the fake library"; }
const char *hackrf_board_id_name(enum hackrf_board_id id) { return "HackRF One"; }

hackrf_device_list_t *hackrf_device_list() {
    static hackrf_device_list_t list = {.devicecount = 1};
    return &list;
}

int hackrf_device_list_open(hackrf_device_list_t *list, int index, hackrf_device **device) {
    *device = &radio;
    return HACKRF_SUCCESS;
}

int hackrf_open_by_serial(const char *const serial, hackrf_device **device) {
    return hackrf_device_list_open(NULL, 0, device);
}

int hackrf_board_id_read(hackrf_device *device, uint8_t *id) {
    *id = 2;
    return HACKRF_SUCCESS;
}

int hackrf_version_string_read(hackrf_device *device, char *version, uint8_t length) {
    snprintf(version, length, "fake");
    return HACKRF_SUCCESS;
}

int hackrf_board_partid_serialno_read(hackrf_device *device, read_partid_serialno_t *numbers) {
    *numbers = (read_partid_serialno_t){.serial_no = {0, 0, 0, 1}};
    return HACKRF_SUCCESS;
}

int hackrf_si5351c_read(hackrf_device *device, uint16_t address, uint16_t *value) {
    const uint16_t no_external_clock = 0x51;
    *value = no_external_clock;
    return HACKRF_SUCCESS;
}
