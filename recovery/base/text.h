/* Writing untrusted bytes, such as file names, so that they stay text in each kind of output. */
#ifndef RECOVERY_BASE_TEXT_H
#define RECOVERY_BASE_TEXT_H

#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

/* Decodes one UTF-8 character and returns its length, or 0 where the bytes are not valid. */
size_t text_decode(const char *bytes, size_t size_bytes, uint32_t *character);

/*
 * For tables and terminals. Backslash, tab, newline and return become \\, \t, \n and \r. Each
 * byte of any other control character, and each byte that is not UTF-8, becomes \xHH.
 */
void text_put_escaped(FILE *out, const char *bytes, size_t size_bytes);

/* As text_put_escaped, between double quotes and with \" for a quote. */
void text_put_quoted(FILE *out, const char *bytes, size_t size_bytes);

/* A Graphviz string, quotes included, that displays as text_put_escaped prints. */
void text_put_dot(FILE *out, const char *bytes, size_t size_bytes);

/* A JSON string, quotes included. A byte that is not UTF-8 reads as the four characters \xHH. */
void text_put_json(FILE *out, const char *bytes, size_t size_bytes);

/* Undoes text_put_escaped (and \") in place on a terminated string; returns the new length. */
size_t text_unescape(char *text);

#endif
