// What the two directions share: the state of the hardware, and faults that stop a stream.
#pragma once

#include "air.hpp"
#include "options.hpp"

#include <SoapySDR/Errors.h>

// One direction's hardware as it really is, whatever the driver reports.
struct Frontend {
    double nominalRate = 0;
    double rate = 0;
    double frequencyHz = 0;
    double bandwidthHz = 0;
};

class Stream {
public:
    Stream(const Options &options, Air &air)
        : model(options.model), options(options), faults(options.faults), air(air) {}
    virtual ~Stream() = default;

    virtual void activate(const Frontend &settings) = 0;
    virtual void deactivate() = 0;

    // For a gain that is set while the stream runs.
    void setAmplitude(float value) { amplitude = value; }
    bool isActive() const { return active; }

protected:
    static constexpr double POLL_SECONDS = 0.001;
    static constexpr int INJECTED_TIMEOUTS = 3;
    static constexpr int SHORT_TRANSFER_PERIOD = 7;

    // The air's time, in seconds since its epoch.
    double now() const { return options.pace == Pace::RECEIVER ? air.listenedSeconds.load() : air.now(); }

    // The error code, if any, that a call at sample `position` meets.
    int interruption(int64_t position, double timeoutSeconds) {
        if (position >= faults.removeAt && model.reportsRemoval)
            throw std::runtime_error("usb transfer status: LIBUSB_TRANSFER_NO_DEVICE");
        const bool dead = !active || position >= faults.removeAt || position >= faults.stallAt;
        const bool pausing = position >= faults.timeoutAt && timeouts < INJECTED_TIMEOUTS;
        if (!dead && !pausing) return 0;
        timeouts += pausing;
        sleepSeconds(timeoutSeconds);
        return SOAPY_SDR_TIMEOUT;
    }

    // How many of the samples asked for this call moves at most.
    int64_t portion(size_t asked) {
        const int64_t count = std::min(int64_t(asked), model.mtu);
        return model.shortTransfers && ++calls % SHORT_TRANSFER_PERIOD == 0 ? count / 3 + 1 : count;
    }

    float fullScale() const { return float((1 << (model.bits - 1)) - 1); }

    const Model &model;
    const Options &options;
    Faults faults;
    Air &air;
    Frontend frontend;
    std::atomic<float> amplitude{1};
    std::atomic<bool> active{false};

private:
    int timeouts = 0;
    int64_t calls = 0;
};
