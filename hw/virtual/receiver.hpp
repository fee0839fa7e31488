// The receive stream.
//
// Paced, samples arrive with the wall clock and a slow reader overflows. Unpaced, the stream
// follows the transmitters instead: it waits for them, skips the silence between their bursts,
// loses nothing, and gives noise in real time once it has heard them all. As the air's pace,
// it waits for every transmitter that is sending, skips nothing, and is never faster than real time.
#pragma once

#include "antenna.hpp"

#include <SoapySDR/Constants.h>
#include <SoapySDR/Time.hpp>

#include <deque>
#include <random>

class Receiver : public Stream {
public:
    Receiver(const Options &options, Air &air)
        : Stream(options, air), noise(2 * NOISE_VALUES + 2 * model.mtu) {
        std::normal_distribution<float> normal(0, float(std::pow(10, options.noiseDbfs / 20) / std::sqrt(2)));
        for (float &value : noise) value = normal(random);
    }

    void activate(const Frontend &settings) override {
        frontend = settings;
        tick = startTick = options.pace == Pace::TRANSMITTERS ? 0 : ticksAt(now());
        active = true;
    }

    void deactivate() override { active = false; }

    int read(Sample *out, size_t asked, int &flags, long long &timeNs, double timeoutSeconds) {
        if (const int code = interruption(delivered, timeoutSeconds)) return code;
        if (delivered >= faults.staleAt && !ring.empty()) return repeatOldest(out, asked);
        const int64_t lost = takeLoss();
        skip(lost);
        if (lost > 0 && model.reportsOverflow) return SOAPY_SDR_OVERFLOW;

        int64_t count = portion(asked);
        if (model.reportsOverflow) count = std::min(count, faults.overflowAt - delivered);
        count = receive(out, count, timeoutSeconds);
        if (count == 0) return SOAPY_SDR_TIMEOUT;
        digitise(out, count);
        if (faults.staleAt != Faults::NEVER) keep(out, count);
        if (model.timestamps) {
            flags |= SOAPY_SDR_HAS_TIME;
            timeNs = SoapySDR::ticksToTimeNs(timestampTicks(), frontend.nominalRate);
        }
        counted += count;
        delivered += count;
        return int(count);
    }

private:
    static constexpr int64_t NOISE_VALUES = 1 << 18;
    // Odd, so that no place comes twice before all have come, and near the golden section.
    static constexpr int64_t NOISE_STRIDE = 324027;
    // The silence that an unpaced receiver hears before a burst.
    static constexpr double APPROACH_SECONDS = 0.001;

    int64_t ticksAt(double seconds) const { return int64_t(std::floor(seconds * frontend.rate)); }

    // Samples that the driver has received in whole transfers, and not yet handed on.
    int64_t queued() const {
        return startTick + (ticksAt(air.now()) - startTick) / model.mtu * model.mtu - tick;
    }

    int64_t takeLoss() {
        if (delivered >= faults.overflowAt) {
            faults.overflowAt = Faults::NEVER;
            return faults.lostSamples;
        }
        const int64_t backlog = options.pace == Pace::WALL_CLOCK ? queued() : 0;
        const int64_t excess = backlog - model.queueTransfers[SOAPY_SDR_RX] * model.mtu;
        if (excess <= 0) return 0;
        return model.overflowKeepsQueue ? excess : backlog;
    }

    int64_t timestampTicks() const {
        const int64_t intoTransfer = counted % model.mtu;
        return (counted - intoTransfer) * model.ticksPerSample + intoTransfer;
    }

    void keep(const Sample *samples, int64_t count) {
        ring.emplace_back(samples, samples + count);
        if (int64_t(ring.size()) > model.queueTransfers[SOAPY_SDR_RX]) ring.pop_front();
    }

    // Hands on a slot of the driver's ring that was not written again, in place of new samples.
    int repeatOldest(Sample *out, size_t asked) {
        const size_t count = std::min(asked, ring.front().size());
        std::copy_n(ring.front().begin(), count, out);
        skip(int64_t(count));
        delivered += int64_t(count);
        faults.staleAt = Faults::NEVER;
        return int(count);
    }

    void skip(int64_t count) {
        tick += count;
        counted += count;
    }

    // Up to `count` samples of the air, or none if the time runs out.
    int64_t receive(Sample *out, int64_t count, double timeoutSeconds) {
        const double deadline = wallSeconds() + timeoutSeconds;
        for (;;) {
            double pauseSeconds = POLL_SECONDS;
            if (options.pace == Pace::WALL_CLOCK) {
                if (const int64_t ready = queued(); ready > 0) return listen(out, std::min(count, ready));
                const int64_t nextTransfer = startTick + ((tick - startTick) / model.mtu + 1) * model.mtu;
                pauseSeconds = double(nextTransfer) / frontend.rate - air.now();
            } else if (options.pace == Pace::RECEIVER) {
                if (const int64_t ready = awaitTransmitters(); ready > 0)
                    return step(out, std::min(count, ready));
            } else {
                const int64_t ready = followTransmitters();
                if (ready == ALL_HEARD) return silence(out, std::min(count, 1 + ticksAt(timeoutSeconds)));
                if (ready > 0) return listen(out, std::min(count, ready));
            }
            const double left = deadline - wallSeconds();
            if (left <= 0) {
                for (Lane &lane : air.lanes) lane.endIfOrphaned();
                return 0;
            }
            sleepSeconds(std::min(left, pauseSeconds));
        }
    }

    int64_t silence(Sample *out, int64_t count) {
        sleepSeconds(double(count) / frontend.rate);
        std::fill_n(out, count, Sample());
        return count;
    }

    int64_t listen(Sample *out, int64_t count) {
        // A driver that reports no overflow splices one into the middle of a read.
        const int64_t before = std::min(count, faults.overflowAt - delivered);
        antenna.listen(air, frontend, tick, out, before);
        if (before < count)
            antenna.listen(air, frontend, tick + before + faults.lostSamples, out + before, count - before);
        tick += count;
        return count;
    }

    static constexpr int64_t ALL_HEARD = std::numeric_limits<int64_t>::min();

    // Moves on to the next burst, and returns how many samples no transmitter can change any more.
    int64_t followTransmitters() {
        int64_t next = Faults::NEVER, settled = Faults::NEVER, last = 0;
        for (Lane &lane : air.lanes) {
            if (!lane.inUse()) continue;
            const Lane::State state = lane.state;
            const int64_t sent = lane.sent, end = ticksAt(lane.secondsAt(sent));
            if (state == Lane::ENDED && end <= tick) continue;
            next = std::min(next, ticksAt(lane.secondsAt(0) - APPROACH_SECONDS));
            last = std::max(last, end);
            if (state == Lane::SENDING)
                settled = std::min(settled, ticksAt(lane.secondsAt(sent - Interpolator::TAPS)));
        }
        if (next == Faults::NEVER) return ALL_HEARD;
        tick = std::max(tick, next);
        return std::min(settled, last) - tick;
    }

    // How many samples every transmitter that is still sending has got to.
    int64_t awaitTransmitters() {
        int64_t settled = Faults::NEVER;
        for (Lane &lane : air.lanes)
            if (lane.state == Lane::SENDING)
                settled = std::min(settled, ticksAt(lane.secondsAt(lane.sent - Interpolator::TAPS)));
        return settled - tick;
    }

    // Listens, no faster than real time, and moves the air's time on.
    int64_t step(Sample *out, int64_t count) {
        // First, so that a burst which begins meanwhile begins after these samples.
        air.listenedSeconds = double(tick + count) / frontend.rate;
        sleepSeconds(nextStepDue - wallSeconds());
        nextStepDue = wallSeconds() + double(count) / frontend.rate;
        return listen(out, count);
    }

    void digitise(Sample *samples, int64_t count) {
        float *values = reinterpret_cast<float *>(samples);
        noisePlace = (noisePlace + NOISE_STRIDE) % (2 * NOISE_VALUES);
        const float *hiss = &noise[noisePlace];
        const float scale = fullScale(), gain = amplitude, dc = model.dcOffset;
        for (int64_t n = 0; n < 2 * count; n++) {
            // Truncating a positive number rounds it without a call into the maths library.
            const float level = (values[n] * gain + hiss[n] + dc + 1) * scale + 0.5f;
            values[n] = (float(int(std::min(std::max(level, 0.f), 2 * scale))) - scale) * (1 / scale);
        }
    }

    Antenna antenna;
    std::minstd_rand random;
    // Each read takes a stretch from another place, which is cheaper than drawing it.
    std::vector<float> noise;
    int64_t noisePlace = 0;
    // The latest reads, kept only if one is to come again.
    std::deque<std::vector<Sample>> ring;
    double nextStepDue = 0;
    // Places in the air, in samples since its epoch.
    int64_t startTick = 0, tick = 0;
    // Samples handed on, and those that the timestamps count.
    int64_t delivered = 0, counted = 0;
};
