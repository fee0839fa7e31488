// The transmit stream.
//
// Samples leave in whole transfers, and stopping discards those still queued. Paced, the queue
// empties with the wall clock and a slow writer underflows. Unpaced, a transfer leaves only when
// later ones push it out, which is the worst that real timing can do.
#pragma once

#include "stream.hpp"

#include <SoapySDR/Constants.h>

#include <algorithm>
#include <cmath>
#include <deque>
#include <optional>
#include <vector>

class Transmitter : public Stream {
public:
    Transmitter(const Options &options, Air &air, int64_t queueSamples)
        : Stream(options, air), queueSamples(queueSamples) {}
    ~Transmitter() override { endBurst(); }

    void activate(const Frontend &settings) override {
        frontend = settings;
        active = true;
        // A driver that knows no bursts sends zeros from now on, and calls that an underflow.
        if (!model.honoursEndOfBurst) events.push_back(SOAPY_SDR_UNDERFLOW);
    }

    void deactivate() override {
        active = false;
        endBurst();
    }

    int write(const Sample *samples, size_t offered, std::optional<int64_t> atUnixNs, bool last,
              double timeoutSeconds) {
        if (const int code = interruption(accepted, timeoutSeconds)) return code;
        if (!lane) beginBurst(atUnixNs);
        const int64_t count = std::min(portion(offered), model.mtu - int64_t(transfer.size()));
        for (const double deadline = air.now() + timeoutSeconds; !hasRoom(); sleepSeconds(POLL_SECONDS))
            if (air.now() >= deadline) return SOAPY_SDR_TIMEOUT;

        transfer.insert(transfer.end(), samples, samples + count);
        accepted += count;
        ending = last && model.honoursEndOfBurst && count == int64_t(offered);
        if (ending || int64_t(transfer.size()) == model.mtu) queueTransfer();
        return int(count);
    }

    int status(int &flags, double timeoutSeconds) {
        for (const double deadline = air.now() + timeoutSeconds; events.empty(); sleepSeconds(POLL_SECONDS)) {
            if (lane && ending && model.acknowledgesBursts && (!options.paced || played() >= queued)) {
                lane->sent = queued;
                endBurst();
                flags |= SOAPY_SDR_END_BURST;
                return 0;
            }
            if (air.now() >= deadline) return SOAPY_SDR_TIMEOUT;
        }
        const int event = events.front();
        events.pop_front();
        return event;
    }

private:
    // From a write to the antenna, when the queue is empty.
    static constexpr double DELAY_SECONDS = 0.002;

    void beginBurst(std::optional<int64_t> atUnixNs) {
        double start = air.now() + DELAY_SECONDS;
        if (atUnixNs) {
            if (air.secondsAt(*atUnixNs) < start) events.push_back(SOAPY_SDR_TIME_ERROR);
            start = air.secondsAt(*atUnixNs);
        } else if (!options.paced) {
            // Unpaced bursts run ahead of the clock, and would otherwise lie on top of each other.
            for (Lane &other : air.lanes)
                if (other.state == Lane::ENDED)
                    start = std::max(start, other.secondsAt(other.sent) + DELAY_SECONDS);
        }
        lane = &air.beginBurst(frontend.rate, frontend.frequencyHz, std::llround(start * frontend.rate));
        queued = 0;
    }

    void endBurst() {
        if (!lane) return;
        if (options.paced) lane->sent = std::clamp<int64_t>(played(), 0, lane->sent);
        lane->state = Lane::ENDED;
        lane = nullptr;
        transfer.clear();
    }

    int64_t played() const { return int64_t(air.now() * frontend.rate) - lane->firstTick; }

    bool hasRoom() const {
        if (options.paced) return queued - std::max<int64_t>(played(), 0) + model.mtu <= queueSamples;
        return queued + model.mtu + faults.lostSamples - lane->heard <= Lane::CAPACITY;
    }

    void queueTransfer() {
        int64_t idle = options.paced && played() > queued
                           ? played() - queued + int64_t(DELAY_SECONDS * frontend.rate)
                           : 0;
        if (accepted > faults.underflowAt) {
            faults.underflowAt = Faults::NEVER;
            idle += faults.lostSamples;
        }
        if (idle > 0 && queued > 0) events.push_back(SOAPY_SDR_UNDERFLOW);
        for (int64_t n = 0; n < std::min(idle, Lane::CAPACITY); n++) lane->at(queued + n) = 0;
        queued += idle;

        const float scale = fullScale(), gain = frontend.amplitude / scale;
        for (const Sample &sample : transfer)
            lane->at(queued++) =
                Sample(convert(sample.real() * scale), convert(sample.imag() * scale)) * gain;
        transfer.clear();
        lane->sent = options.paced ? queued : std::max<int64_t>(0, queued - queueSamples);
    }

    // The converter's whole number, which is truncated as a cast in the driver does it.
    float convert(float level) const {
        const int half = 1 << (model.bits - 1), whole = int(level);
        return float(model.clampsSamples ? std::clamp(whole, -half, half - 1)
                                         : ((whole + half) & (2 * half - 1)) - half);
    }

    const int64_t queueSamples;
    Lane *lane = nullptr;
    // The transfer that is being filled.
    std::vector<Sample> transfer;
    std::deque<int> events;
    // Samples taken from the caller, and samples of this burst in the lane.
    int64_t accepted = 0, queued = 0;
    bool ending = false;
};
