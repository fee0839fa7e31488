// Decides when USB transfers complete. The library is preloaded so that it sees the program's
// reads and writes on their way to SoapySDR, and completes a transfer only when the driver would
// otherwise have to wait. So there is no thread to race with, and a busy computer changes nothing.
#define _GNU_SOURCE
#include "lab.h"

#include <SoapySDR/Device.h>
#include <dlfcn.h>

// More than either driver's ring holds.
enum { FLOOD_TRANSFERS = 17 };

typedef int Read(SoapySDRDevice *, SoapySDRStream *, void *const *, size_t, int *, long long *, long);
typedef int Write(SoapySDRDevice *, SoapySDRStream *, const void *const *, size_t, int *, long long, long);

int SoapySDRDevice_readStream(SoapySDRDevice *device, SoapySDRStream *stream, void *const *buffers,
                              size_t count, int *flags, long long *time_ns, long timeout_us) {
    static bool has_overflowed, has_been_late;
    Read *read = (Read *)dlsym(RTLD_NEXT, "SoapySDRDevice_readStream");
    void (*complete)(void) = complete_rx_transfer;
    if (!complete || is_unplugged()) return read(device, stream, buffers, count, flags, time_ns, timeout_us);

    const int waiting = read(device, stream, buffers, count, flags, time_ns, 0);
    if (waiting != SOAPY_SDR_TIMEOUT) return waiting;
    complete();
    if (fault_is_due("FAKE_USB_OVERFLOW_AT", &has_overflowed))
        for (int transfer = 1; transfer < FLOOD_TRANSFERS; transfer++) complete();
    if (!fault_is_due("FAKE_USB_LATE_AT", &has_been_late))
        return read(device, stream, buffers, count, flags, time_ns, 0);

    // The reader loses the processor halfway through its copy, and the next transfer arrives.
    const int first = read(device, stream, buffers, count / 2, flags, time_ns, 0);
    complete();
    void *rest = (float *)buffers[0] + 2 * first;
    return first + read(device, stream, &rest, count - (size_t)first, flags, time_ns, 0);
}

int SoapySDRDevice_writeStream(SoapySDRDevice *device, SoapySDRStream *stream, const void *const *buffers,
                               size_t count, int *flags, long long time_ns, long timeout_us) {
    Write *write = (Write *)dlsym(RTLD_NEXT, "SoapySDRDevice_writeStream");
    void (*complete)(void) = complete_tx_transfer;
    if (!complete || is_unplugged()) return write(device, stream, buffers, count, flags, time_ns, timeout_us);

    const int taken = write(device, stream, buffers, count, flags, time_ns, 0);
    if (taken != SOAPY_SDR_TIMEOUT) return taken;
    complete();
    return write(device, stream, buffers, count, flags, time_ns, 0);
}
