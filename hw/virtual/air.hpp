// The air: memory that every transmitter writes to and every receiver reads, in one process or,
// through a file, in several. Each burst has a lane of its own, so writers need no lock.
#pragma once

#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <chrono>
#include <complex>
#include <cstdint>
#include <cstring>
#include <map>
#include <mutex>
#include <stdexcept>
#include <string>
#include <thread>

using Sample = std::complex<float>;

constexpr int64_t SECOND_NS = 1000000000;

inline int64_t unixTimeNs() {
    return std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
}

inline double wallSeconds() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

inline void sleepSeconds(double seconds) {
    std::this_thread::sleep_for(std::chrono::duration<double>(seconds));
}

// One burst. Its sample i is on the air (firstTick + i) / rate seconds after the air's epoch.
struct Lane {
    static constexpr int64_t CAPACITY = 1 << 23;
    enum State : int32_t { UNUSED, CLAIMED, SENDING, ENDED };

    std::atomic<State> state;
    pid_t process;
    // Counts bursts, so that the oldest can be told.
    uint32_t number;
    // True values, with the error of the transmitter's oscillator.
    double rate;
    double frequencyHz;
    int64_t firstTick;
    std::atomic<int64_t> sent;
    // How far a receiver has come; an unpaced transmitter does not overwrite the rest.
    std::atomic<int64_t> heard;
    Sample ring[CAPACITY];

    Sample &at(int64_t index) { return ring[index & (CAPACITY - 1)]; }
    double secondsAt(int64_t index) const { return double(firstTick + index) / rate; }
    bool inUse() const { return state >= SENDING; }

    // A transmitter that was killed cannot end its burst, and would be awaited for ever.
    void endIfOrphaned() {
        State sending = SENDING;
        if (state == SENDING && kill(process, 0) != 0 && errno == ESRCH)
            state.compare_exchange_strong(sending, ENDED);
    }
};

// All zeros is silent air, so a new file needs no setting up. Only touched pages take up space.
struct Air {
    static constexpr uint32_t LANES = 48;

    std::atomic<int64_t> epochNs;
    std::atomic<uint32_t> bursts;
    // The time of an air that its receiver paces: how far that has listened.
    std::atomic<double> listenedSeconds;
    Lane lanes[LANES];

    double secondsAt(int64_t unixNs) const { return double(unixNs - epochNs) / SECOND_NS; }
    double now() const { return secondsAt(unixTimeNs()); }

    Lane &beginBurst(double rate, double frequencyHz, int64_t firstTick) {
        Lane &lane = claimLane();
        lane.process = getpid();
        lane.number = ++bursts;
        lane.rate = rate;
        lane.frequencyHz = frequencyHz;
        lane.firstTick = firstTick;
        lane.sent = 0;
        lane.heard = 0;
        lane.state = Lane::SENDING;
        return lane;
    }

    // The air in the file `path`, or that of this process if `path` is empty. It stays mapped.
    static Air &open(const std::string &path) {
        static std::mutex mutex;
        static std::map<std::string, Air *> opened;
        std::lock_guard<std::mutex> lock(mutex);
        Air *&air = opened[path];
        if (!air) air = map(path);
        int64_t unset = 0;
        air->epochNs.compare_exchange_strong(unset, unixTimeNs() / SECOND_NS * SECOND_NS);
        return *air;
    }

private:
    // Takes an unused lane, or else that of the oldest burst that has ended.
    Lane &claimLane() {
        for (;;) {
            Lane *oldest = nullptr;
            for (Lane &lane : lanes) {
                lane.endIfOrphaned();
                const bool isFree = lane.state == Lane::UNUSED || lane.state == Lane::ENDED;
                if (isFree && (!oldest || lane.number < oldest->number)) oldest = &lane;
            }
            if (!oldest) throw std::runtime_error("the air holds " + std::to_string(LANES) + " transmitters");
            Lane::State state = oldest->number == 0 ? Lane::UNUSED : Lane::ENDED;
            if (oldest->state.compare_exchange_strong(state, Lane::CLAIMED)) return *oldest;
        }
    }

    static Air *map(const std::string &path) {
        const int file = path.empty() ? -1 : openFile(path);
        const int flags = path.empty() ? MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE : MAP_SHARED;
        void *memory = mmap(nullptr, sizeof(Air), PROT_READ | PROT_WRITE, flags, file, 0);
        if (file >= 0) close(file);
        if (memory == MAP_FAILED) throw std::runtime_error("air=" + path + ": cannot be mapped");
        // Reading ahead of each lane's header would fill megabytes with zeros as a burst begins.
        madvise(memory, sizeof(Air), MADV_RANDOM);
        return static_cast<Air *>(memory);
    }

    static int openFile(const std::string &path) {
        const int file = ::open(path.c_str(), O_RDWR | O_CREAT, 0600);
        if (file < 0) throw std::runtime_error("air=" + path + ": " + std::strerror(errno));
        struct stat status{};
        const bool usable =
            fstat(file, &status) == 0 &&
            (status.st_size == sizeof(Air) || (status.st_size == 0 && ftruncate(file, sizeof(Air)) == 0));
        if (usable) return file;
        close(file);
        throw std::runtime_error("air=" + path + ": exists and is not an air file");
    }
};
