// Runs CUDA C on the host. A block's threads are real threads that meet at a real barrier, atomics
// are the processor's, and shared memory is static, so a block finds what the one before left.

#include <pthread.h>

#include <atomic>
#include <cstddef>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

struct Index { unsigned x; };
static thread_local Index threadIdx, blockIdx;
static Index gridDim;
static pthread_barrier_t block_barrier;

static void __syncthreads() { pthread_barrier_wait(&block_barrier); }

static int __syncthreads_or(int vote) {
    static std::atomic<int> votes[2];
    static thread_local unsigned round = 0;
    std::atomic<int>& now = votes[round++ % 2];
    if (threadIdx.x == 0) now = 0;
    __syncthreads();
    now |= vote != 0;
    __syncthreads();
    return now;
}

template <class T> T atomicAdd(T* place, T value) {
    return __atomic_fetch_add(place, value, __ATOMIC_RELAXED);
}

template <class T> T atomicMin(T* place, T value) {
    T old = __atomic_load_n(place, __ATOMIC_RELAXED);
    while (value < old &&
           !__atomic_compare_exchange_n(place, &old, value, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {
    }
    return old;
}

static unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
    return (unsigned __int128)a * b >> 64;
}

template <class... Parameters, std::size_t... I>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

template <class... Parameters>
void launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void** arguments) {
    gridDim.x = blocks;
    pthread_barrier_init(&block_barrier, nullptr, threads);
    std::vector<std::thread> pool;
    for (unsigned thread = 0; thread < threads; thread++) {
        pool.emplace_back([=] {
            threadIdx.x = thread;
            for (unsigned block = blocks; block--;) {  // a GPU promises no order either
                blockIdx.x = block;
                call(kernel, arguments, std::index_sequence_for<Parameters...>());
                __syncthreads();
            }
        });
    }
    for (std::thread& thread : pool) thread.join();
    pthread_barrier_destroy(&block_barrier);
}

// Such as "*8 4 ": a pointer to 8-byte words, and a 4-byte scalar.
template <class... Parameters> std::string describe(void (*)(Parameters...)) {
    return (((std::is_pointer_v<Parameters> ? "*" : "") +
             std::to_string(sizeof(std::remove_pointer_t<Parameters>)) + " ") + ...);
}

#define EXPORT(kernel)                                                                 \
    extern "C" void launch_##kernel(unsigned blocks, unsigned threads, void** values) { \
        launch(kernel, blocks, threads, values);                                       \
    }                                                                                  \
    extern "C" const char* describe_##kernel() {                                       \
        static std::string text = describe(kernel);                                    \
        return text.c_str();                                                           \
    }
