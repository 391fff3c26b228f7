// The time loop of native.py. It knows no model: it repeats recorded calls on blocks of points.

#include <atomic>
#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <utility>

#include <omp.h>
#if defined(__SSE2__) || defined(_M_X64)
#include <xmmintrin.h>
#define HAS_MXCSR
#endif

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C"
#endif

using Word = std::int64_t;  // a number or an address
static_assert(sizeof(void*) == sizeof(Word));

namespace {

// A decaying state passes through the subnormal numbers, where x86 is several times as slow.
// The mode belongs to one thread, and is put back.
struct FlushSubnormals {
#ifdef HAS_MXCSR
    unsigned before = _mm_getcsr();
    explicit FlushSubnormals(bool on) { _mm_setcsr(on ? before | _MM_FLUSH_ZERO_ON : before); }
    ~FlushSubnormals() { _mm_setcsr(before); }
#else
    explicit FlushSubnormals(bool) {}
#endif
};

template <std::size_t... I>
void call(Word function, const Word* arguments, std::index_sequence<I...>) {
    reinterpret_cast<void (*)(decltype(Word(I))...)>(function)(arguments[I]...);
}

// Every 64-bit calling convention passes addresses and integers alike, and ignores spare ones.
template <std::size_t N>
void call(Word function, const Word* arguments) {
    call(function, arguments, std::make_index_sequence<N>());
}

// A tape holds, for each call, a width, a function and that many arguments. A 0 ends it.
void play(const Word* tape) {
    for (; tape[0]; tape += 2 + tape[0]) {
        switch (tape[0]) {
            case 8: call<8>(tape[1], tape + 2); break;
            case 32: call<32>(tape[1], tape + 2); break;
            case 128: call<128>(tape[1], tape + 2); break;
            default: call<512>(tape[1], tape + 2);
        }
    }
}

}  // namespace

// What one thread works on: a block of the slab, one tick's times, and the step's three tapes.
struct Desk {
    char *block, *times;
    const Word *update, *advance, *commit;
};

// Sizes are in bytes. The slab has a row for each value of the model and a column for each point.
struct Job {
    char *slab, *traces;
    const char* timetable;
    const Word* signals;
    const Desk* desks;
    Word desk_count, threads, rows, width, block_width, times_width;
    Word signal_count, first, stop, last, split, period, flush;
};

// Copies `rows` rows of `width` bytes, where the source's items may lie `step` bytes apart.
EXPORT void copy_rows(char* to, const char* from, Word rows, Word width, Word to_pitch,
                      Word from_pitch, Word item, Word step) {
    for (Word row = 0; row < rows; ++row, to += to_pitch, from += from_pitch) {
        if (step == item) {
            std::memcpy(to, from, width);
        } else if (item == 8) {
            for (Word i = 0; i < width / 8; ++i) std::memcpy(to + 8 * i, from + step * i, 8);
        } else {
            for (Word i = 0; i < width / 4; ++i) std::memcpy(to + 4 * i, from + step * i, 4);
        }
    }
}

// A matrix product of torch's stable C interface, which reports failure by its result.
EXPORT void multiply(std::int32_t (*product)(void*, void*, void*), void* out, void* left,
                     void* right) {
    if (product(out, left, right)) throw std::runtime_error("a matrix product failed");
}

static void march_block(const Job& job, const Desk& desk, Word offset) {
    const Word width = job.block_width, samples = job.last / job.split + 1;
    copy_rows(desk.block, job.slab + offset, job.rows, width, width, job.width, 1, 1);
    for (Word tick = job.first; tick < job.stop; ++tick) {
        const char* times = job.timetable + (tick - job.first) * job.times_width;
        std::memcpy(desk.times, times, job.times_width);
        if (job.period && tick % job.period == 0) play(desk.update);
        play(desk.advance);
        for (Word signal = 0; signal < job.signal_count && tick % job.split == 0; ++signal) {
            char* to = job.traces + (signal * samples + tick / job.split) * job.width + offset;
            std::memcpy(to, desk.block + job.signals[signal] * width, width);
        }
        if (tick < job.last) play(desk.commit);
    }
    copy_rows(job.slab + offset, desk.block, job.rows, width, job.width, width, 1, 1);
}

// Takes every point through the ticks from `first` up to `stop`. Returns whether a call threw.
EXPORT int march(const Job* job) {
    std::atomic<Word> next{0};
    std::atomic<bool> failed{false};
    // The whole team starts, even if some have no block: a product then starts none of its own.
#pragma omp parallel num_threads(int(job->threads))
    if (omp_get_thread_num() < job->desk_count) {
        FlushSubnormals flushing(job->flush);
        try {
            for (Word at; !failed && (at = next++ * job->block_width) < job->width;) {
                march_block(*job, job->desks[omp_get_thread_num()], at);
            }
        } catch (...) {
            failed = true;
        }
    }
    return failed;
}
