// The `fast` and `universal` schemes, bit for bit as on the CPU (see docs/hashing.md).
//
// Each block takes one part of one row, and the host cuts rows into parts of about equal work.
// Parts meet in `keys`, which holds each slot's minimum so far, through atomicMin.
// The host defines THREADS, the size of every block.

typedef unsigned char u8;
typedef unsigned int u32;
typedef unsigned long long u64;

#define NO_KEY 0xffffffffffffffffull
#define ROUNDS 2
#define VALUE_BITS 30
#define MODULUS 30
#define SHARED_SLOTS 4096

__device__ inline u64 mix(u64 word) {
    word = (word ^ (word >> 30)) * 0xbf58476d1ce4e5b9ull;
    word = (word ^ (word >> 27)) * 0x94d049bb133111ebull;
    return word ^ (word >> 31);
}

__device__ inline u64 smaller(u64 a, u64 b) { return a < b ? a : b; }

// `order` is 1 for plain rows, 2 with pairs and 3 with triples. Row r has the blocks from
// `first_parts[r]` to `first_parts[r + 1]`.
#define ROW_PARAMETERS                                                                     \
    const u32* first_parts, const u32* indptr, const u64* ids, const u64* tokens,          \
        const u32* groups, u32 rows, u32 order, u64 fold
#define ROW_ARGUMENTS first_parts, indptr, ids, tokens, groups, rows, order, fold

// One thread's share of its block's features. The items of a row are its ids and then its pairs,
// and each pair brings the triples that it starts.
struct Features {
    const u64* ids;
    const u64* tokens;
    const u32* groups;
    u32 row, start, count, order, third, thirds_end;
    u64 item, items_end, pair_sum, fold;

    __device__ Features(ROW_PARAMETERS)
        : ids(ids), tokens(tokens), order(order), third(0), thirds_end(0), pair_sum(0), fold(fold) {
        row = 0;
        for (u32 above = rows; above - row > 1;) {
            u32 middle = (row + above) / 2;
            if (first_parts[middle] <= blockIdx.x) row = middle; else above = middle;
        }
        start = indptr[row];
        count = indptr[row + 1] - start;
        this->groups = groups + (u64)row * (MODULUS + 1);
        u64 part = blockIdx.x - first_parts[row], parts = first_parts[row + 1] - first_parts[row];
        u64 items = count + (order > 1 ? (u64)count * (count - 1) / 2 : 0);
        item = items * part / parts + threadIdx.x;
        items_end = items * (part + 1) / parts;
    }

    __device__ u64 folded(u64 sum) const { return fold ? __umul64hi(mix(sum), fold) : sum; }

    __device__ bool next(u64* feature) {
        if (third < thirds_end) {
            *feature = folded(pair_sum + tokens[third++]);
            return true;
        }
        if (item >= items_end) return false;
        if (item < count) {
            *feature = ids[start + item];
        } else {  // with the members on a circle, pairs are numbered by distance and then by place
            u32 place = (u32)((item - count) % count);
            u32 i = start + place, j = start + (u32)((place + item / count) % count);
            pair_sum = tokens[i] + tokens[j];
            *feature = folded(pair_sum);
            if (order == 3) {
                u32 residues = (u32)(__umul64hi(tokens[i], MODULUS) + __umul64hi(tokens[j], MODULUS));
                u32 residue = (2 * MODULUS - residues) % MODULUS, after = (i > j ? i : j) + 1;
                third = groups[residue] > after ? groups[residue] : after;
                thirds_end = groups[residue + 1];
            }
        }
        item += THREADS;
        return true;
    }
};

// Offer every feature of the block to every slot that wants it. Features are staged in shared
// memory, one from each thread, and then each thread runs its slots over them.
template <class Scheme>
__device__ void lower_slots(Features& features, const Scheme& scheme, u32 k, u64* keys) {
    __shared__ u64 tile[THREADS];
    __shared__ u32 staged;
    for (;;) {
        if (threadIdx.x == 0) staged = 0;
        __syncthreads();
        u64 feature;
        if (features.next(&feature)) tile[atomicAdd(&staged, 1u)] = scheme.prepare(feature);
        __syncthreads();
        u32 count = staged;
        if (count == 0) return;
        for (u32 slot = threadIdx.x; slot < k; slot += THREADS) {
            if (scheme.is_open(keys[slot])) atomicMin(&keys[slot], scheme.lowest(slot, tile, count));
        }
        __syncthreads();
    }
}

struct FastFill {
    u64 offset;
    const u32* multipliers;

    __device__ u64 prepare(u64 feature) const { return mix(feature + offset) >> 32; }
    __device__ bool is_open(u64 key) const { return key >> VALUE_BITS >= ROUNDS; }
    __device__ u64 lowest(u32 slot, const u64* tile, u32 count) const {
        u32 multiplier = multipliers[slot], low = 0xffffffffu;
        for (u32 i = 0; i < count; i++) {
            u32 product = (u32)tile[i] * multiplier;
            low = product < low ? product : low;
        }
        return (u64)ROUNDS << VALUE_BITS | low >> 2;
    }
};

struct Universal {
    u64 prime, universe;
    const u64 *c1, *c2, *c2_fractions;

    __device__ u64 prepare(u64 feature) const { return feature; }
    __device__ bool is_open(u64) const { return true; }
    __device__ u64 lowest(u32 slot, const u64* tile, u32 count) const {
        u64 constant = c1[slot], factor = c2[slot], fraction = c2_fractions[slot], low = NO_KEY;
        for (u32 i = 0; i < count; i++) {  // the fraction gives the quotient, or one more
            u64 value = factor * tile[i] - __umul64hi(fraction, tile[i]) * prime;
            value = smaller(value, value + prime) + constant;
            value = smaller(value, value - prime);
            low = smaller(low, smaller(value, value - universe));
        }
        return low;
    }
};

extern "C" __global__ void clear_keys(u64* keys, u32 count) {
    for (u32 i = blockIdx.x * THREADS + threadIdx.x; i < count; i += gridDim.x * THREADS) {
        keys[i] = NO_KEY;
    }
}

extern "C" __global__ void fast_bin(ROW_PARAMETERS, u64* keys, u32 k, u64 offset,
                                    const u64* round_multipliers) {
    __shared__ u32 near[SHARED_SLOTS];
    Features features(ROW_ARGUMENTS);
    keys += (u64)features.row * k;
    u32 shared = k <= SHARED_SLOTS ? k : 0;
    for (u32 slot = threadIdx.x; slot < shared; slot += THREADS) near[slot] = 0xffffffffu;
    __syncthreads();
    for (u64 feature; features.next(&feature);) {
        u64 mixed = mix(feature + offset);
        for (u32 round = 0; round < ROUNDS; round++) {
            u64 word = mixed * round_multipliers[round];
            u32 slot = (u32)((word >> 32) * k >> 32);
            u32 key = round << VALUE_BITS | ((u32)word & ((1u << VALUE_BITS) - 1));
            if (shared) atomicMin(&near[slot], key); else atomicMin(&keys[slot], (u64)key);
        }
    }
    __syncthreads();
    for (u32 slot = threadIdx.x; slot < shared; slot += THREADS) {
        atomicMin(&keys[slot], (u64)near[slot]);
    }
}

extern "C" __global__ void fast_fill(ROW_PARAMETERS, u64* keys, u32 k, u64 offset,
                                     const u32* slot_multipliers) {
    Features features(ROW_ARGUMENTS);
    FastFill scheme = {offset, slot_multipliers};
    keys += (u64)features.row * k;
    int open = 0;
    for (u32 slot = threadIdx.x; slot < k; slot += THREADS) open |= scheme.is_open(keys[slot]);
    if (__syncthreads_or(open)) lower_slots(features, scheme, k, keys);
}

extern "C" __global__ void universal_slots(ROW_PARAMETERS, u64* keys, u32 k, u64 prime,
                                           u64 universe, const u64* c1, const u64* c2,
                                           const u64* c2_fractions) {
    Features features(ROW_ARGUMENTS);
    Universal scheme = {prime, universe, c1, c2, c2_fractions};
    lower_slots(features, scheme, k, keys + (u64)features.row * k);
}

// Each thread makes whole bytes, so that no two write to the same one. `fast` has salts.
extern "C" __global__ void pack_codes(const u64* keys, u32 rows, u32 k, u32 b, u32 salted,
                                      const u32* salts, u8* packed) {
    u32 width = (k * b + 7) / 8;
    for (u32 i = blockIdx.x * THREADS + threadIdx.x; i < rows * width; i += gridDim.x * THREADS) {
        u32 first_bit = i % width * 8, byte = 0;
        for (u32 slot = first_bit / b; slot < k && slot * b < first_bit + 8; slot++) {
            u64 key = keys[(u64)(i / width) * k + slot];
            u32 code = (u32)key;
            if (salted) {
                code ^= salts[slot];
                code = (code ^ code >> 16) * 0x85ebca6bu;
                code = (code ^ code >> 13) * 0xc2b2ae35u;
                code ^= code >> 16;
            }
            code = key == NO_KEY ? 0 : code & ((1u << b) - 1);
            byte |= slot * b < first_bit ? code >> (first_bit - slot * b) : code << (slot * b - first_bit);
        }
        packed[i] = (u8)byte;
    }
}
