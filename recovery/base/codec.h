/* Fixed-width fields in byte buffers: little-endian, or big-endian where keys must sort. */
#ifndef RECOVERY_BASE_CODEC_H
#define RECOVERY_BASE_CODEC_H

#include <endian.h>
#include <stdint.h>
#include <string.h>

static inline void put_le16(uint8_t *bytes, uint16_t number)
{
    number = htole16(number);
    memcpy(bytes, &number, sizeof number);
}

static inline uint16_t get_le16(const uint8_t *bytes)
{
    uint16_t number;
    memcpy(&number, bytes, sizeof number);
    return le16toh(number);
}

static inline void put_le32(uint8_t *bytes, uint32_t number)
{
    number = htole32(number);
    memcpy(bytes, &number, sizeof number);
}

static inline uint32_t get_le32(const uint8_t *bytes)
{
    uint32_t number;
    memcpy(&number, bytes, sizeof number);
    return le32toh(number);
}

static inline void put_le64(uint8_t *bytes, uint64_t number)
{
    number = htole64(number);
    memcpy(bytes, &number, sizeof number);
}

static inline uint64_t get_le64(const uint8_t *bytes)
{
    uint64_t number;
    memcpy(&number, bytes, sizeof number);
    return le64toh(number);
}

static inline void put_be64(uint8_t *bytes, uint64_t number)
{
    number = htobe64(number);
    memcpy(bytes, &number, sizeof number);
}

static inline uint64_t get_be64(const uint8_t *bytes)
{
    uint64_t number;
    memcpy(&number, bytes, sizeof number);
    return be64toh(number);
}

#endif
