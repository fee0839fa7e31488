// librtlsdr, with one dongle. Its tuner is an R820T, or an FC0012 or E4000 by FAKE_USB_MODEL.
#include "lab.h"

#include <rtl-sdr.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { FULL_SCALE = 128, POLL_MICROSECONDS = 2000 };

static struct rtlsdr_dev {
    uint32_t rate, frequency_hz, transfer_bytes;
    int gain_tenths_db;
    rtlsdr_read_async_cb_t callback;
    void *context;
    _Atomic bool cancelled;
} dongle;

static void receive_transfer(void) {
    int16_t *levels = malloc(dongle.transfer_bytes * sizeof(int16_t));
    unsigned char *bytes = malloc(dongle.transfer_bytes);
    hear(levels, dongle.transfer_bytes / 2, FULL_SCALE, dongle.rate);
    for (uint32_t n = 0; n < dongle.transfer_bytes; n++) bytes[n] = (unsigned char)(levels[n] + FULL_SCALE);
    dongle.callback(bytes, dongle.transfer_bytes, dongle.context);
    free(levels);
    free(bytes);
}

int rtlsdr_read_async(rtlsdr_dev_t *device, rtlsdr_read_async_cb_t callback, void *context,
                      uint32_t transfers, uint32_t transfer_bytes) {
    device->callback = callback;
    device->context = context;
    device->transfer_bytes = transfer_bytes;
    record("receive");
    complete_rx_transfer = receive_transfer;
    while (!device->cancelled && !is_unplugged()) usleep(POLL_MICROSECONDS);
    complete_rx_transfer = NULL;
    return device->cancelled ? 0 : -1;
}

int rtlsdr_reset_buffer(rtlsdr_dev_t *device) {
    device->cancelled = false;
    return 0;
}

int rtlsdr_cancel_async(rtlsdr_dev_t *device) {
    device->cancelled = true;
    return record("stop");
}

// Settings.

enum rtlsdr_tuner rtlsdr_get_tuner_type(rtlsdr_dev_t *device) {
    if (setting_is("FAKE_USB_MODEL", "fc0012")) return RTLSDR_TUNER_FC0012;
    return setting_is("FAKE_USB_MODEL", "e4000") ? RTLSDR_TUNER_E4000 : RTLSDR_TUNER_R820T;
}

// Only the two ends of each tuner's table.
int rtlsdr_get_tuner_gains(rtlsdr_dev_t *device, int *tenths_db) {
    static const int ENDS[][2] = {[RTLSDR_TUNER_E4000] = {-10, 420},
                                  [RTLSDR_TUNER_FC0012] = {-99, 192},
                                  [RTLSDR_TUNER_R820T] = {0, 496}};
    if (tenths_db) memcpy(tenths_db, ENDS[rtlsdr_get_tuner_type(device)], sizeof ENDS[0]);
    return 2;
}

int rtlsdr_set_tuner_gain(rtlsdr_dev_t *device, int tenths_db) {
    device->gain_tenths_db = tenths_db;
    return record("TUNER %g", tenths_db / 10.0);
}

int rtlsdr_set_tuner_if_gain(rtlsdr_dev_t *device, int stage, int tenths_db) {
    return record("IF%d %g", stage, tenths_db / 10.0);
}

int rtlsdr_set_center_freq(rtlsdr_dev_t *device, uint32_t hertz) {
    device->frequency_hz = hertz;
    return record("frequency %u", hertz);
}

int rtlsdr_set_sample_rate(rtlsdr_dev_t *device, uint32_t rate) {
    device->rate = rate;
    return record("rate %u", rate);
}

int rtlsdr_get_tuner_gain(rtlsdr_dev_t *device) { return device->gain_tenths_db; }
uint32_t rtlsdr_get_center_freq(rtlsdr_dev_t *device) { return device->frequency_hz; }
uint32_t rtlsdr_get_sample_rate(rtlsdr_dev_t *device) { return device->rate; }
int rtlsdr_get_freq_correction(rtlsdr_dev_t *device) { return 0; }
int rtlsdr_set_freq_correction(rtlsdr_dev_t *device, int ppm) { return record("ppm %d", ppm); }
int rtlsdr_set_tuner_gain_mode(rtlsdr_dev_t *device, int manual) { return record("automatic %d", !manual); }
int rtlsdr_set_tuner_bandwidth(rtlsdr_dev_t *device, uint32_t hertz) { return record("filter %u", hertz); }
int rtlsdr_set_agc_mode(rtlsdr_dev_t *device, int on) { return record("digital_agc %d", on); }
int rtlsdr_set_bias_tee(rtlsdr_dev_t *device, int on) { return record("bias %d", on); }
int rtlsdr_set_direct_sampling(rtlsdr_dev_t *device, int on) { return record("direct %d", on); }
int rtlsdr_set_offset_tuning(rtlsdr_dev_t *device, int on) { return record("offset_tuning %d", on); }
int rtlsdr_set_testmode(rtlsdr_dev_t *device, int on) { return record("test_mode %d", on); }

// Finding and opening.

uint32_t rtlsdr_get_device_count(void) { return 1; }
const char *rtlsdr_get_device_name(uint32_t index) { return "Fake RTL2832U"; }
int rtlsdr_get_index_by_serial(const char *serial) { return 0; }
int rtlsdr_close(rtlsdr_dev_t *device) { return 0; }

int rtlsdr_get_device_usb_strings(uint32_t index, char *maker, char *product, char *serial) {
    if (maker) strcpy(maker, "tutti");
    if (product) strcpy(product, "fake");
    if (serial) strcpy(serial, "1");
    return 0;
}

int rtlsdr_open(rtlsdr_dev_t **device, uint32_t index) {
    *device = &dongle;
    return 0;
}
