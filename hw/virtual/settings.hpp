// The device's controls: rate, tuning, gains, antennas, clock and time.
#pragma once

#include "stream.hpp"

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Logger.hpp>

#include <algorithm>
#include <cmath>
#include <memory>

class Settings : public SoapySDR::Device {
public:
    using Names = std::vector<std::string>;

    explicit Settings(const SoapySDR::Kwargs &arguments) : options(arguments), model(options.model) {
        for (int direction : {SOAPY_SDR_TX, SOAPY_SDR_RX}) {
            if (!model.antennas[direction].empty()) chains[direction].antenna = model.antennas[direction][0];
            for (const GainElement &element : model.gains[direction])
                chains[direction].gainsDb[element.name] = element.initialDb;
            chains[direction].hardwareGainsDb = chains[direction].gainsDb;
        }
    }

    std::string getHardwareKey() const override { return model.hardware; }
    size_t getNumChannels(int direction) const override {
        return direction == SOAPY_SDR_RX || model.transmits;
    }
    bool getFullDuplex(int, size_t) const override { return model.fullDuplex; }

    SoapySDR::RangeList getSampleRateRange(int, size_t) const override {
        if (!echoes()) return {model.rates};
        SoapySDR::RangeList points;
        for (double rate = model.rates.minimum(); rate <= model.rates.maximum(); rate += 1e6)
            points.emplace_back(rate, rate);
        return points;
    }

    void setSampleRate(int direction, size_t, double rate) override {
        Chain &chain = chains[direction];
        chain.rate = admit("sample rate", rate, model.rates);
        if (options.masterClockRate > 0)
            chain.rate =
                options.masterClockRate / std::max(1.0, std::round(options.masterClockRate / chain.rate));
        if (chain.rate != rate)
            SoapySDR::log(SOAPY_SDR_WARNING, "the hardware does not support the requested sample rate");
        chain.bandwidthHz = echoes() ? 0.75 * rate : model.bandwidthsHz.back().maximum();
    }
    double getSampleRate(int direction, size_t) const override { return chains[direction].rate; }

    SoapySDR::RangeList getBandwidthRange(int, size_t) const override { return model.bandwidthsHz; }
    void setBandwidth(int direction, size_t, double hertz) override { chains[direction].bandwidthHz = hertz; }
    double getBandwidth(int direction, size_t) const override { return chains[direction].bandwidthHz; }

    SoapySDR::RangeList getFrequencyRange(int, size_t) const override { return {model.frequenciesHz}; }
    void setFrequency(int direction, size_t, double hertz, const SoapySDR::Kwargs &) override {
        chains[direction].frequencyHz = admit("frequency", hertz, model.frequenciesHz);
    }
    double getFrequency(int direction, size_t) const override { return chains[direction].frequencyHz; }

    Names listAntennas(int direction, size_t) const override { return model.antennas[direction]; }
    void setAntenna(int direction, size_t, const std::string &name) override {
        if (!echoes()) chains[direction].antenna = oneOf(name, model.antennas[direction]);
    }
    std::string getAntenna(int direction, size_t) const override { return chains[direction].antenna; }

    Names listGains(int direction, size_t) const override {
        Names names;
        for (const GainElement &element : model.gains[direction]) names.push_back(element.name);
        return names;
    }
    SoapySDR::Range getGainRange(int direction, size_t, const std::string &name) const override {
        return {gainElement(direction, name).minDb, gainElement(direction, name).maxDb};
    }
    void setGain(int direction, size_t, const std::string &name, double gainDb) override {
        chains[direction].gainsDb[name] =
            echoes() ? gainDb : realGainDb(gainElement(direction, name), gainDb);
        const bool running = streams[direction] && streams[direction]->isActive();
        if (running || name != model.streamingGain)
            chains[direction].hardwareGainsDb[name] = realGainDb(gainElement(direction, name), gainDb);
        if (running) streams[direction]->setAmplitude(amplitude(direction));
    }
    double getGain(int direction, size_t, const std::string &name) const override {
        return chains[direction].gainsDb.at(name);
    }

    Names listClockSources() const override {
        return model.synchronises ? Names{"internal", "external", "gpsdo"} : Names{};
    }
    void setClockSource(const std::string &name) override { clockSource = oneOf(name, listClockSources()); }
    std::string getClockSource() const override { return model.synchronises ? clockSource : ""; }
    Names listSensors() const override {
        return model.synchronises ? Names{"ref_locked", "gps_locked"} : Names{};
    }
    // A GPSDO's oscillator locks, and gives a pulse, with or without a fix.
    std::string readSensor(const std::string &name) const override {
        const bool locked =
            name == "gps_locked" ? options.gpsFix : externalClock() && options.referenceConnected;
        return locked ? "true" : "false";
    }

    // Every virtual radio's pulse falls on the whole seconds of the computer's clock.
    Names listTimeSources() const override { return listClockSources(); }
    void setTimeSource(const std::string &name) override { oneOf(name, listTimeSources()); }
    bool hasHardwareTime(const std::string &what) const override {
        return what.empty() ? model.timestamps : what == "PPS" && model.synchronises;
    }
    long long getHardwareTime(const std::string &what) const override {
        if (what == "PPS" && !options.referenceConnected) return 0;
        const int64_t unixNs = what == "PPS" ? unixTimeNs() / SECOND_NS * SECOND_NS : unixTimeNs();
        return unixNs + timeOffsetNs();
    }
    void setHardwareTime(long long timeNs, const std::string &what) override {
        offsetBeforeLatchNs = timeOffsetNs();
        latchUnixNs = what == "PPS" ? (unixTimeNs() / SECOND_NS + 1) * SECOND_NS : unixTimeNs();
        offsetAfterLatchNs = timeNs - latchUnixNs;
    }

protected:
    Frontend frontend(int direction) const {
        const Chain &chain = chains[direction];
        if (chain.rate <= 0) throw std::runtime_error("the sample rate has not been configured");
        const double clock = externalClock() ? 1 : 1 + options.clockErrorPpm * 1e-6;
        return {chain.rate, chain.rate * clock, chain.frequencyHz * clock, chain.bandwidthHz};
    }

    float amplitude(int direction) const {
        const Chain &chain = chains[direction];
        double gainDb = -model.unityGainDb[direction];
        for (const auto &[name, elementDb] : chain.hardwareGainsDb) gainDb += elementDb;
        if (chain.antenna == "LNAL" && chain.frequencyHz > LOW_BAND_LIMIT_HZ) gainDb -= LOW_BAND_LOSS_DB;
        return float(std::pow(10, gainDb / 20));
    }

    // The radio's time less Unix time.
    int64_t timeOffsetNs() const {
        return unixTimeNs() >= latchUnixNs ? offsetAfterLatchNs : offsetBeforeLatchNs;
    }

    const Options options;
    const Model &model;
    std::unique_ptr<Stream> streams[2];

private:
    static constexpr double LOW_BAND_LIMIT_HZ = 1.5e9, LOW_BAND_LOSS_DB = 40;

    // What the driver believes of one direction.
    struct Chain {
        double rate = 0, frequencyHz = 0, bandwidthHz = 0;
        std::string antenna;
        std::map<std::string, double> gainsDb, hardwareGainsDb;
    };

    bool externalClock() const { return clockSource != "internal"; }
    bool echoes() const { return model.outOfRange == OutOfRange::ECHOES; }

    double admit(const std::string &quantity, double value, const SoapySDR::Range &range) const {
        const double nearest = std::clamp(value, range.minimum(), range.maximum());
        if (nearest != value && model.outOfRange == OutOfRange::THROWS)
            throw std::runtime_error(quantity + " out of range");
        return echoes() ? value : nearest;
    }

    const GainElement &gainElement(int direction, const std::string &name) const {
        for (const GainElement &element : model.gains[direction])
            if (element.name == name) return element;
        throw std::runtime_error("unknown gain " + name);
    }

    static double realGainDb(const GainElement &element, double gainDb) {
        return std::floor(std::clamp(gainDb, element.minDb, element.maxDb) / element.stepDb + 1e-9) *
               element.stepDb;
    }

    static std::string oneOf(const std::string &name, const Names &names) {
        if (std::find(names.begin(), names.end(), name) == names.end())
            throw std::runtime_error("unknown name " + name);
        return name;
    }

    Chain chains[2];
    std::string clockSource = "internal";
    int64_t latchUnixNs = 0, offsetBeforeLatchNs = 0, offsetAfterLatchNs = -unixTimeNs();
};
