#include "tests/support/stress/crowd.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    FAULTS_SHOWN = 12,
    REPORT_BYTES = 8192
};

static struct {
    _Atomic uint64_t tick;
    _Atomic uint32_t fault_count;
} * shared;

static const char *mount_point;
static bool ends_waits_by_clock;
static bool had_descriptor;

void crowd_init(const char *mount)
{
    mount_point = mount;
    shared = crowd_share(sizeof *shared);
    ends_waits_by_clock = crowd_reports("stats", "deadlock_policy timeout");
    (void)setvbuf(stdout, NULL, _IOLBF, 0);
}

void *crowd_share(size_t size_bytes)
{
    void *bytes = mmap(NULL, size_bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    crowd_must(bytes == MAP_FAILED ? -1 : 0, "mmap");
    return bytes;
}

void crowd_start(uint32_t count, void (*work)(uint32_t worker))
{
    for (uint32_t worker = 0; worker < count; worker++) {
        if (crowd_must(fork(), "fork") == 0) {
            prctl(PR_SET_PDEATHSIG, SIGKILL);
            work(worker);
            _exit(0);
        }
    }
}

void crowd_join(void)
{
    for (int status; wait(&status) > 0;)
        if (status != 0)
            crowd_fault("a worker ended with wait status %#x", (unsigned)status);
}

void crowd_fault(const char *format, ...)
{
    if (shared->fault_count++ >= FAULTS_SHOWN)
        return;
    char text[REPORT_BYTES];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    printf("fault: %s\n", text);
}

uint32_t crowd_fault_count(void)
{
    return shared->fault_count;
}

int64_t crowd_must(int64_t result, const char *what)
{
    if (result < 0) {
        printf("fault: %s: %s\n", what, strerror(result == -1 ? errno : (int)-result));
        _exit(1);
    }
    return result;
}

uint32_t crowd_number(const char *text)
{
    char *end;
    const unsigned long number = strtoul(text, &end, 10);
    crowd_must(end == text || *end || number > UINT32_MAX ? -EINVAL : 0, text);
    return (uint32_t)number;
}

uint64_t crowd_tick(void)
{
    return ++shared->tick;
}

const char *crowd_path(char path[CROWD_PATH_BYTES], const char *format, ...)
{
    const size_t used = (size_t)snprintf(path, CROWD_PATH_BYTES, "%s/", mount_point);
    crowd_must(used < CROWD_PATH_BYTES / 2 ? 0 : -ENAMETOOLONG, mount_point);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(path + used, CROWD_PATH_BYTES - used, format, arguments);
    va_end(arguments);
    return path;
}

int crowd_control(const char *format, ...)
{
    char words[CROWD_PATH_BYTES];
    char path[CROWD_PATH_BYTES];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(words, sizeof words, format, arguments);
    va_end(arguments);
    const int file = open(crowd_path(path, ".txn/ctl"), O_WRONLY);
    had_descriptor = false;
    if (file < 0)
        return -errno;
    /* The write alone gives the command's outcome. */
    const int result = write(file, words, strlen(words)) < 0 ? -errno : 0;
    close(file);
    return result;
}

ssize_t crowd_read(const char *path, void *bytes, size_t size_bytes)
{
    const int file = open(path, O_RDONLY);
    had_descriptor = file >= 0;
    if (file < 0)
        return -errno;
    const ssize_t moved = read(file, bytes, size_bytes);
    const ssize_t result = moved < 0 ? -errno : moved;
    close(file);
    return result;
}

int crowd_write(const char *path, int flags, const void *bytes, size_t size_bytes)
{
    const int file = open(path, O_WRONLY | flags, 0644);
    had_descriptor = file >= 0;
    if (file < 0)
        return -errno;
    int result = 0;
    for (size_t done = 0; result == 0 && done < size_bytes;) {
        const ssize_t moved = write(file, (const char *)bytes + done, size_bytes - done);
        if (moved < 0)
            result = -errno;
        else
            done += (size_t)moved;
    }
    return close(file) != 0 && result == 0 ? -errno : result;
}

bool crowd_reports(const char *file, const char *line)
{
    char path[CROWD_PATH_BYTES];
    char wanted[CROWD_PATH_BYTES];
    char report[REPORT_BYTES] = "\n";
    snprintf(wanted, sizeof wanted, "\n%s\n", line);
    return crowd_read(crowd_path(path, ".txn/%s", file), report + 1, sizeof report - 2) > 0 &&
           strstr(report, wanted);
}

bool crowd_is_loss(int error)
{
    return error == -EDEADLK || error == -ECANCELED || (error == -ETIMEDOUT && ends_waits_by_clock);
}

bool crowd_was_stale_descriptor(int error)
{
    return error == -ESTALE && had_descriptor;
}
