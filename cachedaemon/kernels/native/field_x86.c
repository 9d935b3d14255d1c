/* GF(256) on x86-64. Nothing here may run before its set's `supported` has said yes. */
#include "kernels.h"

#if defined(__x86_64__)
#include <immintrin.h>
#include <string.h>

/* A product is the XOR of two table look-ups, one for each nibble. */
#define NAMED(name) ssse3_##name
#define TARGET __attribute__((target("ssse3")))
#define VECTOR __m128i
#define TIMES ssse3_times
#define ROWS 4
#define SPAN 2

TARGET INLINE __m128i ssse3_times(__m128i bytes, uint8_t factor)
{
    const __m128i *tables = (const __m128i *)field_nibbles[factor];
    __m128i nibble = _mm_set1_epi8(15);
    return _mm_shuffle_epi8(_mm_loadu_si128(tables), bytes & nibble) ^
           _mm_shuffle_epi8(_mm_loadu_si128(tables + 1), _mm_srli_epi64(bytes, 4) & nibble);
}

#include "field_loops.h"

#define NAMED(name) avx2_##name
#define TARGET __attribute__((target("avx2")))
#define VECTOR __m256i
#define TIMES avx2_times
#define ROWS 4
#define SPAN 2

TARGET INLINE __m256i avx2_times(__m256i bytes, uint8_t factor)
{
    const __m128i *tables = (const __m128i *)field_nibbles[factor];
    __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128(tables));
    __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128(tables + 1));
    __m256i nibble = _mm256_set1_epi8(15);
    return _mm256_shuffle_epi8(low, bytes & nibble) ^
           _mm256_shuffle_epi8(high, _mm256_srli_epi64(bytes, 4) & nibble);
}

#include "field_loops.h"

#define NAMED(name) avx512_##name
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define VECTOR __m512i
#define TIMES avx512_times
#define ROWS 6
#define SPAN 3

TARGET INLINE __m512i avx512_times(__m512i bytes, uint8_t factor)
{
    const __m128i *tables = (const __m128i *)field_nibbles[factor];
    __m512i low = _mm512_broadcast_i32x4(_mm_loadu_si128(tables));
    __m512i high = _mm512_broadcast_i32x4(_mm_loadu_si128(tables + 1));
    __m512i nibble = _mm512_set1_epi8(15);
    return _mm512_shuffle_epi8(low, bytes & nibble) ^
           _mm512_shuffle_epi8(high, _mm512_srli_epi64(bytes, 4) & nibble);
}

#include "field_loops.h"

/* GFNI's own multiplication is modulo 0x11b, so use its bit matrices instead. */
#define NAMED(name) gfni_##name
#define TARGET __attribute__((target("gfni,avx512f,avx512bw")))
#define VECTOR __m512i
#define TIMES gfni_times
#define ROWS 6
#define SPAN 3

TARGET INLINE __m512i gfni_times(__m512i bytes, uint8_t factor)
{
    __m512i matrix = _mm512_set1_epi64((long long)field_matrices[factor]);
    return _mm512_gf2p8affine_epi64_epi8(bytes, matrix, 0);
}

#include "field_loops.h"

static bool has_ssse3(void) { return __builtin_cpu_supports("ssse3"); }
static bool has_avx2(void) { return __builtin_cpu_supports("avx2"); }
static bool has_avx512(void) { return __builtin_cpu_supports("avx512bw"); }
static bool has_gfni(void) { return has_avx512() && __builtin_cpu_supports("gfni"); }

const InstructionSet ssse3_set = {"ssse3", has_ssse3, ssse3_multiply, ssse3_add_multiple};
const InstructionSet avx2_set = {"avx2", has_avx2, avx2_multiply, avx2_add_multiple};
const InstructionSet avx512_set = {"avx512", has_avx512, avx512_multiply, avx512_add_multiple};
const InstructionSet gfni_set = {"avx512-gfni", has_gfni, gfni_multiply, gfni_add_multiple};
#endif
