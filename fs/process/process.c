/*
 * A process is classified when first met: by the stamp that it inherited (proc.h) or, where that
 * was lost on the way (sudo resets it, another mount replaces it), by its ancestry.
 */
#include "fs/process/process.h"

#include "fs/fs.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    /* Pids are not handed out again this fast, so for this long an entry needs no second look. */
    TRUSTED_MS = 200,
    MAX_ANCESTORS = 256,
    FIRST_SWEEP_COUNT = 1024,
};

/* Programs that write or run one thing and exit: a transaction of their own would be useless. */
static const char *const HELPERS[] = {
    "echo", "printf",  "tee",    "cat",  "dd",    "env",   "sudo",    "doas",
    "nice", "timeout", "stdbuf", "time", "xargs", "txnfs", "busybox", NULL,
};

static struct process *lookup(const struct fs *fs, pid_t pid)
{
    struct table_link *link = table_first(&fs->processes.by_pid, table_hash_number((uint64_t)pid));
    return link ? CONTAINER_OF(link, struct process, by_pid) : NULL;
}

static void forget(struct fs *fs, struct process *process)
{
    table_remove(&fs->processes.by_pid, &process->by_pid);
    if (process->pid_fd >= 0)
        close(process->pid_fd);
    process_remember_failure(process, NULL);
    free(process->complaint.text);
    free(process);
}

static bool is_current(struct process *process)
{
    if (process->pid_fd >= 0)
        return true;
    const uint64_t now_ms = clock_now_ms();
    const uint64_t stamp = proc_read_stamp(process->pid, false);
    if (now_ms - process->verified_ms < TRUSTED_MS && stamp == process->stamp)
        return true;
    struct proc_stat stat;
    if (proc_read_stat(process->pid, &stat) < 0 || stat.start_ticks != process->stat.start_ticks)
        return false;
    process->stat = stat;
    process->stamp = stamp;
    process->verified_ms = now_ms;
    return true;
}

static int find(struct fs *fs, pid_t thread, size_t depth, struct process **found);

static int inherit(struct fs *fs, struct process *process, size_t depth)
{
    const uint64_t stamp = process->stamp ? process->stamp : proc_read_stamp(process->pid, true);
    if (binding_find(fs, stamp)) {
        process->inherited_stamp = stamp;
        return 0;
    }
    if (fs->bindings.by_stamp.count == 0 || process->stat.parent <= 0 || depth == MAX_ANCESTORS)
        return 0;
    struct process *parent = NULL;
    const int result = find(fs, process->stat.parent, depth + 1, &parent);
    if (result < 0)
        return result == -ESRCH || result == -EPERM || result == -EACCES ? 0 : result;
    const bool is_in_parents =
        parent->owned &&
        proc_started_after(process->pid, process->stat.start_ticks, &parent->owned->began);
    process->inherited_stamp = is_in_parents ? parent->owned->stamp : parent->inherited_stamp;
    return 0;
}

static int meet(struct fs *fs, pid_t thread, size_t depth, struct process **met)
{
    struct process *process = calloc(1, sizeof *process);
    if (!process)
        return -ENOMEM;
    process->pid = thread;
    process->pid_fd = -1;
    process->verified_ms = clock_now_ms();
    process->stamp = proc_read_stamp(thread, false);
    int result = proc_read_stat(thread, &process->stat);
    if (result == 0)
        result = proc_read_leader(thread, &process->leader);
    if (result == 0 && process->leader == thread)
        result = inherit(fs, process, depth);
    if (result < 0) {
        free(process);
        return result;
    }
    table_insert(&fs->processes.by_pid, &process->by_pid, table_hash_number((uint64_t)thread));
    *met = process;
    return 0;
}

static int find(struct fs *fs, pid_t thread, size_t depth, struct process **found)
{
    struct process *process = lookup(fs, thread);
    if (process && !is_current(process)) {
        forget(fs, process);
        process = NULL;
    }
    const int result = process ? 0 : meet(fs, thread, depth, &process);
    if (result < 0)
        return result;
    if (process->leader != thread)
        return find(fs, process->leader, depth, found);
    *found = process;
    return 0;
}

int process_find(struct fs *fs, pid_t thread, struct process **process)
{
    if (fs->processes.by_pid.count >= FIRST_SWEEP_COUNT + fs->processes.sweep_at_count)
        processes_sweep(fs);
    return thread > 0 ? find(fs, thread, 0, process) : -ESRCH;
}

struct binding *process_binding(struct fs *fs, const struct process *process)
{
    struct binding *binding =
        process->owned ? process->owned : binding_find(fs, process->inherited_stamp);
    while (binding && binding->is_closed && binding->outer)
        binding = binding->outer;
    return binding;
}

static bool is_helper(struct process *process)
{
    /* Read afresh: a shell's child opens the control file before it turns into /bin/echo. */
    if (process->has_spoken || proc_read_stat(process->pid, &process->stat) < 0)
        return false;
    for (const char *const *helper = HELPERS; *helper; helper++) {
        if (strcmp(*helper, process->stat.command) == 0)
            return true;
    }
    return false;
}

int process_find_shell(struct fs *fs, pid_t thread, uid_t user, struct process **shell)
{
    const int result = process_find(fs, thread, shell);
    for (size_t depth = 0; result == 0 && depth < MAX_ANCESTORS && is_helper(*shell); depth++) {
        const pid_t pid = (*shell)->stat.parent;
        struct process *parent = NULL;
        uid_t parents_user = 0;
        if (pid <= 0 || proc_read_user(pid, &parents_user) < 0 ||
            (user != 0 && parents_user != user) || find(fs, pid, 0, &parent) < 0)
            break;
        *shell = parent;
    }
    return result;
}

struct process *process_find_speaker(struct fs *fs, pid_t thread)
{
    struct process *process = NULL;
    int result = process_find(fs, thread, &process);
    for (size_t depth = 0; result == 0 && !process->has_spoken; depth++) {
        const bool has_parent = depth < MAX_ANCESTORS && process->stat.parent > 0;
        result = has_parent ? find(fs, process->stat.parent, 0, &process) : -ESRCH;
    }
    return result == 0 ? process : NULL;
}

struct process *process_find_forker(struct fs *fs, const struct process *process)
{
    struct proc_stat stat;
    struct process *parent = NULL;
    const bool is_subshell = proc_read_stat(process->pid, &stat) == 0 && stat.is_fork &&
                             stat.parent > 0 && find(fs, stat.parent, 0, &parent) == 0 &&
                             proc_read_stat(parent->pid, &parent->stat) == 0 &&
                             strcmp(parent->stat.command, stat.command) == 0;
    return is_subshell ? parent : NULL;
}

int process_watch(struct fs *fs, struct process *process)
{
    if (process->pid_fd >= 0)
        return 0;
    const int fd = (int)syscall(SYS_pidfd_open, process->pid, 0);
    if (fd < 0)
        return -errno;
    /* Checked after the descriptor is open, so that it cannot be a successor's. */
    process->verified_ms = 0;
    int result = is_current(process) ? proc_read_user(process->pid, &process->user) : -ESRCH;
    if (result == 0)
        result = loop_watch(fs->loop, fd, (uint32_t)process->pid);
    if (result < 0)
        close(fd);
    else
        process->pid_fd = fd;
    return result;
}

void process_notice_exit(struct fs *fs, pid_t pid)
{
    struct process *process = lookup(fs, pid);
    struct pollfd watched = {.fd = process ? process->pid_fd : -1, .events = POLLIN};
    if (watched.fd < 0 || poll(&watched, 1, 0) <= 0)
        return;
    if (process->owned)
        binding_lose_owner(fs, process->owned);
    forget(fs, process);
}

void process_set_stamp(struct process *process, uint64_t stamp)
{
    if (proc_write_stamp(process->pid, stamp) == 0)
        process->stamp = stamp;
}

void process_remember_failure(struct process *process, struct view *view)
{
    if (view)
        view_retain(view);
    view_release(process->last_failed);
    process->last_failed = view;
}

void complaint_set(struct fs *fs, struct complaint *complaint, int error, const char *text)
{
    free(complaint->text);
    *complaint = (struct complaint){text ? strdup(text) : NULL, error, ++fs->processes.last_serial};
}

static void forget_each(struct fs *fs, bool (*is_unwanted)(const struct process *process))
{
    struct table *table = &fs->processes.by_pid;
    for (struct table_link *link = table_walk(table, NULL), *next; link; link = next) {
        next = table_walk(table, link);
        struct process *process = CONTAINER_OF(link, struct process, by_pid);
        if (!is_unwanted || is_unwanted(process))
            forget(fs, process);
    }
    fs->processes.sweep_at_count = 2 * table->count;
}

static bool is_gone(const struct process *process)
{
    return process->pid_fd < 0 && kill(process->pid, 0) < 0 && errno == ESRCH;
}

static bool owns_nothing(const struct process *process)
{
    return !process->owned;
}

void processes_sweep(struct fs *fs)
{
    forget_each(fs, is_gone);
}

void processes_forget_all_but_owners(struct fs *fs)
{
    forget_each(fs, owns_nothing);
}

void processes_destroy(struct fs *fs)
{
    forget_each(fs, NULL);
    table_clear(&fs->processes.by_pid);
}
