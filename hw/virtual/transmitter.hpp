// The transmit stream.
//
// Samples leave in whole transfers, and stopping discards those still queued. Paced, the queue
// empties with the wall clock and a slow writer underflows; paced by the receiver, it empties as
// that listens. Unpaced, a transfer leaves only when later ones push it out, which is the worst that
// real timing can do.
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
        : Stream(options, air), queueSamples(queueSamples), paced(options.pace != Pace::TRANSMITTERS) {}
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
        if (model.failedWritesCount && accepted >= faults.removeAt) return FAILED_WRITE_COUNT;
        if (const int code = interruption(accepted, timeoutSeconds)) return code;
        if (ending) endBurst();
        if (!lane) beginBurst(atUnixNs);
        const int64_t count = std::min(portion(offered), model.mtu - int64_t(transfer.size()));
        for (const double deadline = wallSeconds() + timeoutSeconds; !hasRoom(); sleepSeconds(POLL_SECONDS))
            if (wallSeconds() >= deadline) return SOAPY_SDR_TIMEOUT;

        transfer.insert(transfer.end(), samples, samples + count);
        accepted += count;
        ending = last && model.honoursEndOfBurst && count == int64_t(offered);
        if (ending || int64_t(transfer.size()) == model.mtu) queueTransfer();
        // Nothing more will come, so a receiver need not wait for it.
        if (ending && !paced && model.acknowledgesBursts) lane->sent = queued;
        if (ending) lane->state = Lane::ENDED;
        return int(count);
    }

    int status(int &flags, double timeoutSeconds) {
        if (model.status == Status::UNSUPPORTED) return SOAPY_SDR_NOT_SUPPORTED;
        if (model.status == Status::ALWAYS_LATE && accepted > 0) return SOAPY_SDR_TIME_ERROR;
        for (const double deadline = wallSeconds() + timeoutSeconds; events.empty();
             sleepSeconds(POLL_SECONDS)) {
            if (lane && ending && model.acknowledgesBursts && (!paced || played() >= queued)) {
                endBurst();
                flags |= SOAPY_SDR_END_BURST;
                return 0;
            }
            if (wallSeconds() >= deadline) return SOAPY_SDR_TIMEOUT;
        }
        const int event = events.front();
        events.pop_front();
        return event;
    }

private:
    // From a write to the antenna, when the queue is empty.
    static constexpr double DELAY_SECONDS = 0.002;
    static constexpr double LONG_UNDERFLOW_SECONDS = 0.1;
    // The log level SOAPY_SDR_ERROR, which a Pluto's driver mistakes for an error code.
    static constexpr int FAILED_WRITE_COUNT = 3;

    void beginBurst(std::optional<int64_t> atUnixNs) {
        double start = now() + DELAY_SECONDS;
        if (atUnixNs) {
            if (air.secondsAt(*atUnixNs) < start) events.push_back(SOAPY_SDR_TIME_ERROR);
            start = air.secondsAt(*atUnixNs);
        } else if (!paced) {
            // Unpaced bursts run ahead of the clock, and would otherwise lie on top of each other.
            for (Lane &other : air.lanes)
                if (other.state == Lane::ENDED)
                    start = std::max(start, other.secondsAt(other.sent) + DELAY_SECONDS);
        }
        lane = &air.beginBurst(frontend.rate, frontend.frequencyHz, std::llround(start * frontend.rate));
        burstNumber = lane->number;
        queued = 0;
    }

    void endBurst() {
        if (!lane) return;
        // A lane that has ended may already carry another burst.
        if (lane->number == burstNumber) {
            if (paced) lane->sent = std::clamp<int64_t>(played(), 0, lane->sent);
            lane->state = Lane::ENDED;
        }
        lane = nullptr;
        ending = false;
        transfer.clear();
    }

    int64_t played() const { return int64_t(now() * frontend.rate) - lane->firstTick; }

    bool hasRoom() const {
        if (paced) return queued - std::max<int64_t>(played(), 0) + model.mtu <= queueSamples;
        return queued + model.mtu + faults.lostSamples - lane->heard <= Lane::CAPACITY;
    }

    bool isReported(int64_t idleSamples) const {
        if (model.status == Status::LONG_UNDERFLOWS)
            return double(idleSamples) >= LONG_UNDERFLOW_SECONDS * frontend.rate;
        return model.status == Status::EVERY_UNDERFLOW && idleSamples > 0;
    }

    void queueTransfer() {
        const bool ranDry = options.pace == Pace::WALL_CLOCK && played() > queued;
        int64_t idle = ranDry ? played() - queued + int64_t(DELAY_SECONDS * frontend.rate) : 0;
        if (accepted > faults.underflowAt) {
            faults.underflowAt = Faults::NEVER;
            idle += faults.lostSamples;
        }
        if (queued > 0 && isReported(idle)) events.push_back(SOAPY_SDR_UNDERFLOW);
        for (int64_t n = 0; n < std::min(idle, Lane::CAPACITY); n++) lane->at(queued + n) = 0;
        queued += idle;

        const float scale = fullScale(), gain = amplitude / scale;
        for (const Sample &sample : transfer)
            lane->at(queued++) =
                Sample(convert(sample.real() * scale), convert(sample.imag() * scale)) * gain;
        transfer.clear();
        lane->sent = paced ? queued : std::max<int64_t>(0, queued - queueSamples);
    }

    // The converter's whole number, which is truncated as a cast in the driver does it.
    float convert(float level) const {
        const int half = 1 << (model.bits - 1), whole = int(level);
        return float(model.clampsSamples ? std::clamp(whole, -half, half - 1)
                                         : ((whole + half) & (2 * half - 1)) - half);
    }

    const int64_t queueSamples;
    const bool paced;
    Lane *lane = nullptr;
    uint32_t burstNumber = 0;
    // The transfer that is being filled.
    std::vector<Sample> transfer;
    std::deque<int> events;
    // Samples taken from the caller, and samples of this burst in the lane.
    int64_t accepted = 0, queued = 0;
    bool ending = false;
};
