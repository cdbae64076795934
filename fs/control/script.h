/* The control words, parsed. docs/control.md gives their grammar. */
#ifndef FS_CONTROL_SCRIPT_H
#define FS_CONTROL_SCRIPT_H

#include "txn/txn.h"

enum {
    SCRIPT_MESSAGE_BYTES = 1024,
    SCRIPT_MAX_LINE_BYTES = 1 << 20
};

enum verb {
    VERB_BEGIN,
    VERB_RESTART,
    VERB_COMMIT,
    VERB_ABORT,
    VERB_CHECKPOINT,
    VERB_LOCK,
    VERB_UNLOCK,
    VERB_DOWNGRADE,
    VERB_SAVEPOINT,
    VERB_ROLLBACK_TO,
    VERB_RELEASE,
    VERB_REVERT,
    VERB_SNAPSHOT_CREATE,
    VERB_SNAPSHOT_DELETE,
    VERB_SNAPSHOT_RESTORE,
    VERB_COUNT,
};

struct statement_path {
    const char *path; /* as typed, without its quotes */
    bool is_exclusive;
};

struct statement {
    enum verb verb;
    char *line;              /* as typed */
    char *words;             /* holds the strings below */
    const char *transaction; /* a name or an id; NULL for the caller's own */
    const char *name;        /* of a savepoint or snapshot */
    struct statement_path *paths;
    size_t path_count;
    int32_t pid; /* 0: the writer's shell */
    enum txn_isolation isolation;
    bool has_isolation;
    bool is_read_only;
    bool is_sealed;
};

struct statements {
    struct statement *items;
    size_t count;
};

/*
 * Parses one statement a line. On -EINVAL `message` says what is wrong and what would be right.
 * The statements need freeing in either case.
 */
int statements_parse(const char *text, size_t size_bytes, struct statements *statements,
                     char message[SCRIPT_MESSAGE_BYTES]);
void statements_free(struct statements *statements);

/* A copy of the text with control characters escaped, for messages. NULL: out of memory. */
char *script_escape(const char *text);

#endif
