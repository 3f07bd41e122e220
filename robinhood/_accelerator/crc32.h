/* CRC-32 as zlib has it, sixteen bytes at a time. */

#ifdef __x86_64__
#include <wmmintrin.h>
#endif

static uint32_t crc_table[16][256];

static void fill_crc_table(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int shifted = 0; shifted < 16; shifted++) {
            for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320u : 0);
            crc_table[shifted][byte] = crc;
        }
    }
}

/* For 4 to 16 bytes. */
static inline uint32_t crc_step(const uint8_t *at, int size, uint32_t crc) {
    uint32_t first, rest = 0;
    memcpy(&first, at, 4);
    for (int i = 4; i < size; i++) rest ^= crc_table[size - 1 - i][at[i]];
    for (int i = 0; i < 4; i++) rest ^= crc_table[size - 1 - i][(first ^ crc) >> 8 * i & 255];
    return rest;
}

#ifdef __x86_64__
/* Carry-less multiplication moves 16 bytes ahead onto later ones without changing the CRC (Gopal et al., Intel 2009).
 * The factors are x^(n + 32) and x^(n - 32) modulo the polynomial, to move n bits. */
#define MULTIPLIES __attribute__((target("pclmul")))

MULTIPLIES static inline __m128i fold(__m128i bytes, __m128i factors, __m128i onto) {
    return _mm_clmulepi64_si128(bytes, factors, 0x00) ^ _mm_clmulepi64_si128(bytes, factors, 0x11) ^ onto;
}

/* For a multiple of 64 bytes. */
MULTIPLIES static uint32_t crc_folded(const uint8_t *at, size_t size, uint32_t crc) {
    const __m128i by_64 = {0x154442bd4, 0x1c6e41596}, by_16 = {0x1751997d0, 0x0ccaa009e};
    __m128i lanes[4];
    memcpy(lanes, at, sizeof lanes);
    lanes[0] ^= _mm_cvtsi32_si128(crc);
    for (size_t done = 64; done < size; done += 64)
        for (int i = 0; i < 4; i++) {
            __m128i next;
            memcpy(&next, at + done + 16 * i, sizeof next);
            lanes[i] = fold(lanes[i], by_64, next);
        }
    for (int i = 1; i < 4; i++) lanes[0] = fold(lanes[0], by_16, lanes[i]);
    return crc_step((const uint8_t *)lanes, 16, 0);
}
#endif

static uint32_t crc32_of(const void *data, size_t size, uint32_t crc) {
    const uint8_t *at = data;
    crc = ~crc;
#ifdef __x86_64__
    if (size >= 64 && __builtin_cpu_supports("pclmul"))
        crc = crc_folded(at, size & -64, crc), at += size & -64, size %= 64;
#endif
    for (; size >= 16; size -= 16, at += 16) crc = crc_step(at, 16, crc);
    if (size >= 4) return ~crc_step(at, size, crc);
    while (size--) crc = crc >> 8 ^ crc_table[0][(crc ^ *at++) & 255];
    return ~crc;
}
