// The device arguments, which docs/virtual-radio.md describes.
#pragma once

#include "model.hpp"

#include <cstdlib>
#include <limits>

// Takes each argument once, so that a misspelt one is left over and refused.
class Arguments {
public:
    explicit Arguments(SoapySDR::Kwargs arguments) : unread(std::move(arguments)) {}

    std::string text(const std::string &key) {
        auto entry = unread.extract(key);
        return entry ? entry.mapped() : "";
    }

    double number(const std::string &key, double least, double most, double fallback) {
        const std::string given = text(key);
        if (given.empty()) return fallback;
        char *end = nullptr;
        const double value = std::strtod(given.c_str(), &end);
        if (*end == '\0' && value >= least && value <= most) return value;
        throw std::runtime_error(key + "=" + given + " is not a number from " +
                                 std::to_string(int64_t(least)) + " to " + std::to_string(int64_t(most)));
    }

    bool flag(const std::string &key, bool fallback) {
        const std::string given = text(key);
        if (given.empty()) return fallback;
        if (given == "true" || given == "false") return given == "true";
        throw std::runtime_error(key + "=" + given + " is neither true nor false");
    }

    void finish() const {
        if (!unread.empty())
            throw std::runtime_error(unread.begin()->first + " is not an argument of this radio");
    }

private:
    SoapySDR::Kwargs unread;
};

// Where in a stream, counted in samples, each fault strikes.
struct Faults {
    static constexpr int64_t NEVER = int64_t(1) << 60;

    int64_t overflowAt, underflowAt, timeoutAt, stallAt, removeAt, staleAt;
    // How many samples an overflow or an underflow costs.
    int64_t lostSamples;
};

// What makes time pass on the air.
enum class Pace { WALL_CLOCK, TRANSMITTERS, RECEIVER };

inline Pace paceNamed(const std::string &name) {
    if (name.empty() || name == "true") return Pace::WALL_CLOCK;
    if (name == "false") return Pace::TRANSMITTERS;
    if (name == "receiver") return Pace::RECEIVER;
    throw std::runtime_error("paced=" + name + " is not true, false or receiver");
}

struct Options {
    Model model;
    std::string airPath;
    Pace pace;
    bool referenceConnected;
    bool gpsFix;
    double clockErrorPpm;
    double noiseDbfs;
    // Zero lets the radio choose one that suits the rate.
    double masterClockRate;
    Faults faults;

    explicit Options(const SoapySDR::Kwargs &given) {
        Arguments arguments(given);
        for (const char *key : {"driver", "label", "serial"}) arguments.text(key);
        model = modelNamed(arguments.text("model"), arguments.text("board"));
        model.ticksPerSample = int(arguments.number("ticks_per_sample", 1, 8, model.ticksPerSample));
        airPath = arguments.text("air");
        pace = paceNamed(arguments.text("paced"));
        referenceConnected = arguments.flag("reference", true);
        gpsFix = arguments.flag("gps_fix", true);
        clockErrorPpm = arguments.number("clock_error_ppm", -1000, 1000, 0);
        noiseDbfs = arguments.number("noise_dbfs", -200, 0, -50);
        masterClockRate = arguments.number("master_clock_rate", 5e6, 61.44e6, 0);
        for (auto [direction, key] :
             {std::pair{SOAPY_SDR_TX, "num_send_frames"}, {SOAPY_SDR_RX, "num_recv_frames"}}) {
            int64_t &transfers = model.queueTransfers[direction];
            if (model.name == "usrp") transfers = int64_t(arguments.number(key, 1, 1024, double(transfers)));
        }
        const auto place = [&](const char *key) {
            return int64_t(arguments.number(key, 0, 1e15, Faults::NEVER));
        };
        faults.overflowAt = place("overflow_at");
        faults.underflowAt = place("underflow_at");
        faults.timeoutAt = place("timeout_at");
        faults.stallAt = place("stall_at");
        faults.removeAt = place("remove_at");
        faults.staleAt = place("stale_at");
        faults.lostSamples = int64_t(arguments.number("lost_samples", 2, 1e6, 10000));
        arguments.finish();
    }
};
