// What reaches a receiver: every burst on the air, at the receiver's rate, frequency and bandwidth.
#pragma once

#include "stream.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

// A windowed-sinc low-pass filter, tabulated at fractional delays.
class Interpolator {
public:
    static constexpr int TAPS = 48;

    // `passband` is the width that is kept, as a share of the input's rate.
    explicit Interpolator(double passband) : taps((PHASES + 1) * TAPS * 2) {
        for (int phase = 0; phase <= PHASES; phase++) {
            for (int tap = 0; tap < TAPS; tap++) {
                const double delay = tap - (TAPS / 2 - 1) - double(phase) / PHASES;
                const double turn = 2 * M_PI * delay / TAPS;
                const double blackman = 0.42 + 0.5 * std::cos(turn) + 0.08 * std::cos(2 * turn);
                const double sinc =
                    delay == 0 ? passband : std::sin(M_PI * passband * delay) / (M_PI * delay);
                std::fill_n(&taps[(phase * TAPS + tap) * 2], 2, float(sinc * blackman));
            }
        }
    }

    // The signal at `position`, taking it to be zero outside [begin, end).
    Sample at(Lane &lane, double position, int64_t begin, int64_t end) const {
        const double whole = std::floor(position);
        const float *row = &taps[size_t((position - whole) * PHASES + 0.5) * TAPS * 2];
        const int64_t first = int64_t(whole) - (TAPS / 2 - 1);
        const bool unbroken =
            first >= begin && first + TAPS <= end && &lane.at(first) < &lane.at(first + TAPS);
        if (unbroken) return dot(reinterpret_cast<const float *>(&lane.at(first)), row);
        Sample sum = 0;
        for (int64_t index = std::max(first, begin); index < std::min(first + TAPS, end); index++)
            sum += lane.at(index) * row[(index - first) * 2];
        return sum;
    }

private:
    static constexpr int PHASES = 1024;

    // Separate sums, which the compiler can keep in vectors.
    static Sample dot(const float *values, const float *row) {
        float sums[8] = {};
        for (int n = 0; n < 2 * TAPS; n += 8)
            for (int k = 0; k < 8; k++) sums[k] += values[n + k] * row[n + k];
        return {sums[0] + sums[2] + sums[4] + sums[6], sums[1] + sums[3] + sums[5] + sums[7]};
    }

    // Each tap stands twice, for I and for Q.
    std::vector<float> taps;
};

class Antenna {
public:
    // Fills `out` with the air from the receiver's sample `tick` on.
    void listen(Air &air, const Frontend &receiver, int64_t tick, Sample *out, int64_t count) {
        std::fill_n(out, count, Sample());
        for (Lane &lane : air.lanes)
            if (lane.inUse()) add(lane, receiver, tick, out, count);
    }

private:
    void add(Lane &lane, const Frontend &receiver, int64_t tick, Sample *out, int64_t count) {
        const double step = lane.rate / receiver.rate;
        const double start = double(tick) * step - double(lane.firstTick);
        const double stop = start + double(count) * step;
        const int64_t end = lane.sent, begin = std::max<int64_t>(0, end - Lane::CAPACITY);
        const double offsetHz = lane.frequencyHz - receiver.frequencyHz;
        const bool onAir = stop + Interpolator::TAPS > begin && start - Interpolator::TAPS < end;
        if (!onAir) return;

        // A burst is heard whole or not at all: what lies beyond the receiver's band folds back.
        if (std::abs(offsetHz) < receiver.rate / 2) {
            const double turnsPerSample = offsetHz / receiver.rate;
            const auto rotation = [](double turns) {
                return std::polar(1.0, 2 * M_PI * std::fmod(turns, 1));
            };
            const std::complex<double> advance = rotation(turnsPerSample);
            std::complex<double> carrier = rotation(turnsPerSample * double(tick));
            const double passband = std::min({lane.rate, receiver.rate, receiver.bandwidthHz}) / lane.rate;

            if (step == 1 && passband == 1 && offsetHz == 0) {
                const int64_t first = tick - lane.firstTick;
                for (int64_t index = std::max(first, begin); index < std::min(first + count, end); index++)
                    out[index - first] += lane.at(index);
            } else {
                const Interpolator &filter = filters.try_emplace(passband, passband).first->second;
                for (int64_t n = 0; n < count; n++, carrier *= advance)
                    out[n] += filter.at(lane, start + double(n) * step, begin, end) * Sample(carrier);
            }
        }
        lane.heard = int64_t(stop) - Interpolator::TAPS;
    }

    std::map<double, Interpolator> filters;
};
