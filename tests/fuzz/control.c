/*
 * Any bytes either parse as control words or get a message of one printable line. What parses is
 * complete, and means the same when its line is read alone in the dress of another system.
 */
#include "fs/control/script.h"

#include <assert.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size_bytes);

static bool is_same_text(const char *left, const char *right)
{
    return left && right ? strcmp(left, right) == 0 : left == right;
}

static void check_name(const char *name)
{
    assert(!name || (name[0] && !strchr(name, '/') && strlen(name) <= 255 &&
                     strcmp(name, ".") != 0 && strcmp(name, "..") != 0));
}

static void check_same(const struct statement *left, const struct statement *right)
{
    assert(left->verb == right->verb && left->pid == right->pid);
    assert(left->isolation == right->isolation && left->is_read_only == right->is_read_only);
    assert(left->is_sealed == right->is_sealed && left->path_count == right->path_count);
    assert(is_same_text(left->transaction, right->transaction));
    assert(is_same_text(left->name, right->name));
    for (size_t i = 0; i < left->path_count; i++) {
        assert(left->paths[i].path[0] && is_same_text(left->paths[i].path, right->paths[i].path));
        assert(left->paths[i].is_exclusive == right->paths[i].is_exclusive);
    }
}

static void check_statement(const struct statement *statement)
{
    assert(statement->verb < VERB_COUNT && statement->pid >= 0);
    check_name(statement->transaction);
    check_name(statement->name);

    char *dressed = NULL;
    char message[SCRIPT_MESSAGE_BYTES];
    struct statements again;
    const int size = asprintf(&dressed, "\xef\xbb\xbf\r\n \t%s ;\r\n\r\n", statement->line);
    assert(size > 0);
    const int result = statements_parse(dressed, (size_t)size, &again, message);
    assert(result == 0 && again.count == 1);
    check_same(statement, &again.items[0]);
    statements_free(&again);
    free(dressed);
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size_bytes)
{
    char message[SCRIPT_MESSAGE_BYTES] = "";
    struct statements statements;
    const int result = statements_parse((const char *)bytes, size_bytes, &statements, message);
    assert(result == 0 || (result == -EINVAL && message[0]));
    for (const char *at = message; *at; at++)
        assert((unsigned char)*at >= ' ' && *at != '\x7f');
    for (size_t i = 0; result == 0 && i < statements.count; i++)
        check_statement(&statements.items[i]);
    statements_free(&statements);
    return 0;
}
