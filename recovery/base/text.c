#include "recovery/base/text.h"

#include <ctype.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

static const char ESCAPED[] = "\\\t\n\r\"";
static const char ESCAPE_LETTERS[] = "\\tnr\"";

size_t text_decode(const char *bytes, size_t size_bytes, uint32_t *character)
{
    static const uint32_t SMALLEST[] = {0, 0, 0x80, 0x800, 0x10000};
    if (size_bytes == 0)
        return 0;
    const uint8_t first = (uint8_t)bytes[0];
    if (first < 0x80) {
        *character = first;
        return 1;
    }
    const size_t length = first >= 0xf0 ? 4 : first >= 0xe0 ? 3 : 2;
    if (first < 0xc0 || first > 0xf4 || length > size_bytes)
        return 0;
    uint32_t value = first & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if (((uint8_t)bytes[i] & 0xc0) != 0x80)
            return 0;
        value = value << 6 | ((uint8_t)bytes[i] & 0x3f);
    }
    if (value < SMALLEST[length] || value > 0x10ffff || (value >= 0xd800 && value <= 0xdfff))
        return 0;
    *character = value;
    return length;
}

/* C0, C1, and the characters that break lines or reorder text on a terminal. */
static bool is_control(uint32_t character)
{
    return character < 0x20 || (character >= 0x7f && character < 0xa0) ||
           (character >= 0x2028 && character <= 0x202e) ||
           (character >= 0x2066 && character <= 0x2069);
}

/* `backslash` is how the output spells the backslash that opens an escape. */
static void put_escaped(FILE *out, const char *bytes, size_t size_bytes, const char *backslash,
                        bool quoted)
{
    for (size_t at = 0; at < size_bytes;) {
        uint32_t character = 0;
        size_t length = text_decode(bytes + at, size_bytes - at, &character);
        const char *named = bytes[at] ? strchr(ESCAPED, bytes[at]) : NULL;
        if (bytes[at] == '"') {
            fputs(quoted ? "\\\"" : "\"", out);
        } else if (bytes[at] == '\\') {
            fprintf(out, "%s%s", backslash, backslash);
        } else if (named) {
            fprintf(out, "%s%c", backslash, ESCAPE_LETTERS[named - ESCAPED]);
        } else if (length == 0 || is_control(character)) {
            fprintf(out, "%sx%02x", backslash, (uint8_t)bytes[at]);
            length = 1;
        } else {
            fwrite(bytes + at, 1, length, out);
        }
        at += length;
    }
}

void text_put_escaped(FILE *out, const char *bytes, size_t size_bytes)
{
    put_escaped(out, bytes, size_bytes, "\\", false);
}

void text_put_quoted(FILE *out, const char *bytes, size_t size_bytes)
{
    fputc('"', out);
    put_escaped(out, bytes, size_bytes, "\\", true);
    fputc('"', out);
}

void text_put_dot(FILE *out, const char *bytes, size_t size_bytes)
{
    fputc('"', out);
    put_escaped(out, bytes, size_bytes, "\\\\", true);
    fputc('"', out);
}

void text_put_json(FILE *out, const char *bytes, size_t size_bytes)
{
    fputc('"', out);
    for (size_t at = 0; at < size_bytes;) {
        uint32_t character = 0;
        const size_t length = text_decode(bytes + at, size_bytes - at, &character);
        if (length == 0)
            fprintf(out, "\\\\x%02x", (uint8_t)bytes[at]);
        else if (character == '"' || character == '\\')
            fprintf(out, "\\%c", bytes[at]);
        else if (is_control(character))
            fprintf(out, "\\u%04x", character);
        else
            fwrite(bytes + at, 1, length, out);
        at += length ? length : 1;
    }
    fputc('"', out);
}

size_t text_unescape(char *text)
{
    char *to = text;
    for (const char *from = text; *from;) {
        const char *letter = *from == '\\' && from[1] ? strchr(ESCAPE_LETTERS, from[1]) : NULL;
        if (letter) {
            *to++ = ESCAPED[letter - ESCAPE_LETTERS];
            from += 2;
        } else if (from[0] == '\\' && from[1] == 'x' && isxdigit((uint8_t)from[2]) &&
                   isxdigit((uint8_t)from[3])) {
            const char digits[] = {from[2], from[3], '\0'};
            *to++ = (char)strtol(digits, NULL, 16);
            from += 4;
        } else {
            *to++ = *from++;
        }
    }
    *to = '\0';
    return (size_t)(to - text);
}
