// A SoapySDR module whose radios share a simulated air and have the faults of real drivers.
// It is one translation unit, so that one command builds it:
//
//     g++ -std=c++17 -O3 -shared -fPIC hw/virtual/module.cpp -o libtutti_virtual.so -lSoapySDR

#include "receiver.hpp"
#include "settings.hpp"
#include "transmitter.hpp"

#include <SoapySDR/Formats.h>
#include <SoapySDR/Modules.hpp>
#include <SoapySDR/Registry.hpp>

#include <memory>

namespace {

constexpr const char *DRIVER = "tutti_virtual";

class VirtualRadio : public Settings {
public:
    explicit VirtualRadio(const SoapySDR::Kwargs &arguments)
        : Settings(arguments), air(Air::open(options.airPath)) {}

    std::string getDriverKey() const override { return DRIVER; }
    Names getStreamFormats(int, size_t) const override { return {SOAPY_SDR_CF32}; }

    SoapySDR::Stream *setupStream(int direction, const std::string &format, const std::vector<size_t> &,
                                  const SoapySDR::Kwargs &arguments) override {
        if (format != SOAPY_SDR_CF32) throw std::runtime_error("the only format is CF32");
        if (streams[direction] || getNumChannels(direction) == 0)
            throw std::runtime_error("no stream is free");
        if (direction == SOAPY_SDR_RX) {
            streams[direction] = std::make_unique<Receiver>(options, air);
        } else {
            streams[direction] = std::make_unique<Transmitter>(options, air, transmitQueueSamples(arguments));
        }
        return reinterpret_cast<SoapySDR::Stream *>(&streams[direction]);
    }

    void closeStream(SoapySDR::Stream *handle) override {
        freed = model.coupledStreams;
        streams[directionOf(handle)].reset();
    }

    size_t getStreamMTU(SoapySDR::Stream *) const override { return size_t(model.mtu); }

    int activateStream(SoapySDR::Stream *handle, int, long long, size_t) override {
        const int direction = directionOf(handle);
        if (!model.fullDuplex && streams[!direction]) streams[!direction]->deactivate();
        streams[direction]->setAmplitude(amplitude(direction));
        streams[direction]->activate(frontend(direction));
        return 0;
    }

    int deactivateStream(SoapySDR::Stream *handle, int, long long) override {
        const int direction = directionOf(handle);
        streams[direction]->deactivate();
        if (model.coupledStreams && streams[!direction]) streams[!direction]->deactivate();
        return 0;
    }

    int readStream(SoapySDR::Stream *handle, void *const *buffers, size_t count, int &flags,
                   long long &timeNs, long timeoutUs) override {
        if (directionOf(handle) != SOAPY_SDR_RX) return SOAPY_SDR_NOT_SUPPORTED;
        checkNotFreed();
        auto &receiver = static_cast<Receiver &>(*streams[SOAPY_SDR_RX]);
        return receiver.read(static_cast<Sample *>(buffers[0]), count, flags, timeNs, timeoutUs * 1e-6);
    }

    int writeStream(SoapySDR::Stream *handle, const void *const *buffers, size_t count, int &flags,
                    long long timeNs, long timeoutUs) override {
        if (directionOf(handle) != SOAPY_SDR_TX) return SOAPY_SDR_NOT_SUPPORTED;
        checkNotFreed();
        std::optional<int64_t> atUnixNs;
        if ((flags & SOAPY_SDR_HAS_TIME) && model.timestamps) atUnixNs = timeNs - timeOffsetNs();
        const bool last = flags & SOAPY_SDR_END_BURST;
        return transmitter().write(static_cast<const Sample *>(buffers[0]), count, atUnixNs, last,
                                   timeoutUs * 1e-6);
    }

    int readStreamStatus(SoapySDR::Stream *handle, size_t &, int &flags, long long &,
                         long timeoutUs) override {
        if (directionOf(handle) != SOAPY_SDR_TX) return SOAPY_SDR_NOT_SUPPORTED;
        return transmitter().status(flags, timeoutUs * 1e-6);
    }

private:
    int directionOf(SoapySDR::Stream *handle) const {
        return int(reinterpret_cast<const std::unique_ptr<Stream> *>(handle) - streams);
    }

    Transmitter &transmitter() { return static_cast<Transmitter &>(*streams[SOAPY_SDR_TX]); }

    int64_t transmitQueueSamples(const SoapySDR::Kwargs &given) const {
        Arguments arguments(given);
        const double usual = double(model.queueTransfers[SOAPY_SDR_TX] * model.mtu);
        if (model.takesBufferLength)
            return int64_t(arguments.number("bufferLength", double(model.mtu), 1 << 22, usual));
        // A HackRF's USB transfers come on top of its buffers.
        if (model.name == "hackrf") return (int64_t(arguments.number("buffers", 1, 32, 15)) + 4) * model.mtu;
        if (model.name == "bladerf") return int64_t(arguments.number("buffers", 2, 512, 32)) * model.mtu;
        return int64_t(usual);
    }

    // The real driver would crash here.
    void checkNotFreed() const {
        if (freed) throw std::runtime_error("a stream is used after its partner was closed");
    }

    Air &air;
    std::atomic<bool> freed{false};
};

// Each answer keeps the caller's arguments: SoapySDR gives equal answers the same device.
SoapySDR::KwargsList findRadios(const SoapySDR::Kwargs &wanted) {
    SoapySDR::KwargsList found;
    for (const Model &model : allModels()) {
        SoapySDR::Kwargs radio = wanted;
        radio["label"] = model.hardware;
        if (radio.emplace("model", model.name).first->second != model.name) continue;
        if (model.remembersFirstFound) {
            static const SoapySDR::Kwargs first = radio;
            radio = first;
        }
        found.push_back(radio);
    }
    return found;
}

SoapySDR::Device *makeRadio(const SoapySDR::Kwargs &arguments) { return new VirtualRadio(arguments); }

const SoapySDR::Registry registration(DRIVER, findRadios, makeRadio, SOAPY_SDR_ABI_VERSION);
const SoapySDR::ModuleVersion version("2");

} // namespace
