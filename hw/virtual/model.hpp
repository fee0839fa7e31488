// How each imitated radio and its driver behave. Arrays of two go by SOAPY_SDR_TX, SOAPY_SDR_RX.
#pragma once

#include <SoapySDR/Constants.h>
#include <SoapySDR/Types.hpp>

#include <stdexcept>
#include <string>
#include <vector>

struct GainElement {
    std::string name;
    double minDb, maxDb, stepDb, initialDb;
};

// What a driver does with a rate or a frequency that the hardware cannot make.
enum class OutOfRange { COERCES, ECHOES, THROWS };

// What a transmit stream's status call tells.
enum class Status {
    EVERY_UNDERFLOW,
    // Only a queue that stays empty for 100 ms.
    LONG_UNDERFLOWS,
    // Every call says that samples were late, from the first write on.
    ALWAYS_LATE,
    NOTHING,
    UNSUPPORTED
};

struct Model {
    std::string name;
    std::string hardware;
    OutOfRange outOfRange = OutOfRange::THROWS;
    SoapySDR::Range rates, frequenciesHz;
    SoapySDR::RangeList bandwidthsHz;
    // The first is selected on opening.
    std::vector<std::string> antennas[2];
    std::vector<GainElement> gains[2];
    // The total gain at which samples pass unscaled.
    double unityGainDb[2] = {0, 0};
    int bits = 12;
    float dcOffset = 0;

    int64_t mtu = 0;
    // What the driver holds, in transfers.
    int64_t queueTransfers[2] = {0, 0};
    bool transmits = true;
    bool fullDuplex = true;
    // Reads and writes now and then end early.
    bool shortTransfers = false;
    bool timestamps = true;
    // How far the timestamps move from one transfer to the next, for each of its samples.
    int ticksPerSample = 1;
    bool reportsOverflow = true;
    // An overflow costs the oldest transfers, and not the whole queue.
    bool overflowKeepsQueue = false;
    Status status = Status::EVERY_UNDERFLOW;
    // A gain element that reaches the hardware only if it is set while its stream runs.
    std::string streamingGain;
    bool takesBufferLength = false;
    // Stopping either stream stops both, and closing either frees both.
    bool coupledStreams = false;
    // A write that fails returns a small count in place of an error.
    bool failedWritesCount = false;
    // Every search gets the answer to the first.
    bool remembersFirstFound = false;
    // Has inputs for a reference and a pulse per second.
    bool synchronises = false;
    bool honoursEndOfBurst = true;
    bool acknowledgesBursts = false;
    // Otherwise a sample past full scale wraps round.
    bool clampsSamples = false;
    // Otherwise an unplugged radio only times out.
    bool reportsRemoval = false;
};

inline Model usrp() {
    Model model;
    model.name = "usrp";
    model.hardware = "Virtual B200";
    model.outOfRange = OutOfRange::COERCES;
    model.rates = {62.5e3, 61.44e6};
    model.frequenciesHz = {70e6, 6e9};
    model.bandwidthsHz = {{200e3, 56e6}};
    model.antennas[SOAPY_SDR_TX] = {"TX/RX"};
    model.antennas[SOAPY_SDR_RX] = {"RX2", "TX/RX"};
    model.gains[SOAPY_SDR_TX] = {{"PGA", 0, 89.75, 0.25, 0}};
    model.gains[SOAPY_SDR_RX] = {{"PGA", 0, 76, 1, 0}};
    model.unityGainDb[SOAPY_SDR_TX] = 40;
    model.unityGainDb[SOAPY_SDR_RX] = 30;
    model.mtu = 2040;
    model.queueTransfers[SOAPY_SDR_TX] = model.queueTransfers[SOAPY_SDR_RX] = 16;
    model.shortTransfers = model.synchronises = model.acknowledgesBursts = true;
    model.clampsSamples = model.reportsRemoval = true;
    return model;
}

// With a UBX daughterboard.
inline Model x310() {
    Model model = usrp();
    model.hardware = "Virtual X310";
    model.gains[SOAPY_SDR_TX] = {{"PGA0", 0, 31.5, 0.5, 0}};
    model.gains[SOAPY_SDR_RX] = {{"ADC-digital", 0, 6, 0.5, 0}, {"PGA0", 0, 31.5, 0.5, 0}};
    model.unityGainDb[SOAPY_SDR_TX] = 0;
    return model;
}

inline Model hackrf() {
    Model model;
    model.name = "hackrf";
    model.hardware = "Virtual HackRF One";
    model.outOfRange = OutOfRange::ECHOES;
    model.rates = {1e6, 20e6};
    model.frequenciesHz = {0, 7.25e9};
    for (double mhz : {1.75, 2.5, 3.5, 5., 5.5, 6., 7., 8., 9., 10., 12., 14., 15., 20., 24., 28.})
        model.bandwidthsHz.emplace_back(mhz * 1e6, mhz * 1e6);
    model.antennas[SOAPY_SDR_TX] = model.antennas[SOAPY_SDR_RX] = {"TX/RX"};
    model.gains[SOAPY_SDR_TX] = {{"VGA", 0, 47, 1, 0}, {"AMP", 0, 14, 14, 0}};
    model.gains[SOAPY_SDR_RX] = {{"LNA", 0, 40, 8, 16}, {"AMP", 0, 14, 14, 0}, {"VGA", 0, 62, 2, 16}};
    model.unityGainDb[SOAPY_SDR_TX] = 20;
    model.unityGainDb[SOAPY_SDR_RX] = 32;
    model.bits = 8;
    model.dcOffset = 0.06f;
    model.mtu = 131072;
    model.queueTransfers[SOAPY_SDR_TX] = 15 + 4;
    model.queueTransfers[SOAPY_SDR_RX] = 15;
    model.fullDuplex = model.timestamps = model.honoursEndOfBurst = false;
    model.overflowKeepsQueue = true;
    model.streamingGain = "AMP";
    return model;
}

inline Model limesdr() {
    Model model;
    model.name = "limesdr";
    model.hardware = "Virtual LimeSDR-USB";
    model.rates = {100e3, 61.44e6};
    model.frequenciesHz = {100e3, 3.8e9};
    model.bandwidthsHz = {{1.4e6, 130e6}};
    model.antennas[SOAPY_SDR_TX] = {"BAND1", "BAND2"};
    model.antennas[SOAPY_SDR_RX] = {"LNAL", "LNAH", "LNAW"};
    model.gains[SOAPY_SDR_TX] = {{"PAD", 0, 52, 1, 0}, {"IAMP", -12, 12, 1, 0}};
    model.gains[SOAPY_SDR_RX] = {{"TIA", 0, 12, 3, 9}, {"LNA", 0, 30, 1, 23}, {"PGA", -12, 19, 1, 0}};
    model.unityGainDb[SOAPY_SDR_TX] = 30;
    model.unityGainDb[SOAPY_SDR_RX] = 32;
    model.mtu = 4 * 1020;
    model.queueTransfers[SOAPY_SDR_TX] = model.queueTransfers[SOAPY_SDR_RX] = 1024;
    model.shortTransfers = true;
    model.reportsOverflow = false;
    model.status = Status::LONG_UNDERFLOWS;
    model.takesBufferLength = true;
    return model;
}

inline Model limesuiteng() {
    Model model = limesdr();
    model.name = "limesuiteng";
    model.hardware = "Virtual LimeSDR-USB (LimeSuiteNG)";
    model.status = Status::ALWAYS_LATE;
    model.takesBufferLength = false;
    model.coupledStreams = true;
    return model;
}

inline Model rtlsdr() {
    Model model;
    model.name = "rtlsdr";
    model.hardware = "Virtual R820T";
    model.rates = {900001, 3.2e6};
    model.frequenciesHz = {24e6, 1764e6};
    model.bandwidthsHz = {{0, 8e6}};
    model.antennas[SOAPY_SDR_RX] = {"RX"};
    model.gains[SOAPY_SDR_RX] = {{"TUNER", 0, 49.6, 0.1, 0}};
    model.unityGainDb[SOAPY_SDR_RX] = 20;
    model.bits = 8;
    model.dcOffset = 0.01f;
    model.mtu = 131072;
    model.queueTransfers[SOAPY_SDR_RX] = 15;
    model.transmits = model.fullDuplex = false;
    // Version 0.3.3 of the driver counts bytes.
    model.ticksPerSample = 2;
    return model;
}

inline Model bladerf() {
    Model model;
    model.name = "bladerf";
    model.hardware = "Virtual bladeRF 2.0";
    model.rates = {520834, 61.44e6};
    model.frequenciesHz = {70e6, 6e9};
    model.bandwidthsHz = {{200e3, 56e6}};
    model.antennas[SOAPY_SDR_TX] = {"TX"};
    model.antennas[SOAPY_SDR_RX] = {"RX"};
    model.gains[SOAPY_SDR_TX] = {{"dsa", -89.75, 0, 0.25, -10}};
    model.gains[SOAPY_SDR_RX] = {{"full", -4, 71, 1, 71}};
    model.unityGainDb[SOAPY_SDR_TX] = -50;
    model.unityGainDb[SOAPY_SDR_RX] = 30;
    model.mtu = 8192;
    model.queueTransfers[SOAPY_SDR_TX] = model.queueTransfers[SOAPY_SDR_RX] = 32;
    model.status = Status::NOTHING;
    model.reportsRemoval = true;
    return model;
}

inline Model pluto() {
    Model model;
    model.name = "pluto";
    model.hardware = "Virtual ADALM-PLUTO";
    model.outOfRange = OutOfRange::COERCES;
    model.rates = {25e6 / 12, 61.44e6};
    model.frequenciesHz = {70e6, 6e9};
    model.bandwidthsHz = {{200e3, 56e6}};
    model.antennas[SOAPY_SDR_TX] = {"A"};
    model.antennas[SOAPY_SDR_RX] = {"A_BALANCED"};
    model.gains[SOAPY_SDR_TX] = {{"PGA", 0, 89, 1, 79}};
    model.gains[SOAPY_SDR_RX] = {{"PGA", 0, 73, 1, 71}};
    model.unityGainDb[SOAPY_SDR_TX] = 40;
    model.unityGainDb[SOAPY_SDR_RX] = 30;
    model.mtu = 4096;
    model.queueTransfers[SOAPY_SDR_TX] = 4;
    model.queueTransfers[SOAPY_SDR_RX] = 256;
    model.timestamps = model.reportsOverflow = false;
    model.status = Status::UNSUPPORTED;
    model.failedWritesCount = model.remembersFirstFound = true;
    return model;
}

inline std::vector<Model> allModels() {
    return {usrp(), hackrf(), limesdr(), rtlsdr(), limesuiteng(), bladerf(), pluto()};
}

inline Model modelNamed(const std::string &name, const std::string &board) {
    if (name == "usrp" && board == "x310") return x310();
    if (!board.empty()) throw std::runtime_error("board=" + board + " is not x310, with model=usrp");
    for (const Model &model : allModels())
        if (model.name == name) return model;
    throw std::runtime_error("model=" + name + " is unknown");
}
