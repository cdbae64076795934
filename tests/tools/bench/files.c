/*
 * usage: files WORK DIR COUNT
 * Does one kind of work in DIR with plain system calls, and prints the microseconds that it took.
 */
#include "tests/support/dice.h"
#include "tests/tools/bench/bench.h"

#include <dirent.h>
#include <sys/stat.h>
#include <sys/statfs.h>

enum {
    MEBIBYTE = 1 << 20,
    BLOCK_BYTES = 4096,
    WORDS_PER_BLOCK = BLOCK_BYTES / sizeof(uint64_t),
    FLUSHED_BLOCKS = 256,
};

static _Alignas(BLOCK_BYTES) uint64_t buffer[MEBIBYTE / sizeof(uint64_t)];
static struct dice dice;
static uint64_t start_us; /* work that needs preparing sets it again */

static const char *flat_path(char path[BENCH_PATH_BYTES], uint32_t number)
{
    snprintf(path, BENCH_PATH_BYTES, "f%" PRIu32, number);
    return path;
}

static void create_files(uint32_t count)
{
    char path[BENCH_PATH_BYTES];
    for (uint32_t i = 0; i < count; i++)
        bench_write_file(flat_path(path, i), O_CREAT | O_EXCL, i);
}

static void list_files(uint32_t count)
{
    DIR *directory = opendir(".");
    if (!directory)
        err(EXIT_FAILURE, "opendir");
    uint32_t found = 0;
    for (const struct dirent *entry; (entry = readdir(directory));)
        found += entry->d_name[0] != '.';
    closedir(directory);
    if (found != count)
        errx(EXIT_FAILURE, "listed %" PRIu32 " files of %" PRIu32, found, count);
}

static void delete_files(uint32_t count)
{
    char path[BENCH_PATH_BYTES];
    for (uint32_t i = 0; i < count; i++)
        bench_need(unlink(flat_path(path, i)), path);
}

static void create_store(uint32_t count)
{
    char path[BENCH_PATH_BYTES];
    for (uint32_t directory = 0; directory < BENCH_DIRECTORIES; directory++) {
        bench_store_path(path, directory, 0);
        path[strcspn(path, "/")] = '\0';
        bench_need(mkdir(path, 0755), path);
        for (uint32_t file = 0; file < count / BENCH_DIRECTORIES; file++) {
            bench_store_path(path, directory, file);
            bench_write_file(path, O_CREAT | O_EXCL, file);
        }
    }
}

/* One file in each directory of a store of `count`, so on a new mount the kernel knows none. */
static void look_up(uint32_t count)
{
    char path[BENCH_PATH_BYTES];
    struct stat status;
    for (uint32_t i = 0; i < BENCH_DIRECTORIES; i++) {
        bench_store_path(path, i * 617 % BENCH_DIRECTORIES,
                         dice_below(&dice, count / BENCH_DIRECTORIES));
        bench_need(stat(path, &status), path);
    }
}

static void write_buffer(int file)
{
    if (write(file, buffer, sizeof buffer) != sizeof buffer)
        err(EXIT_FAILURE, "write");
}

/* The data is random, and each block starts with its number. */
static void write_bulk(uint32_t mebibytes)
{
    const int file = bench_need(open("bulk", O_WRONLY | O_CREAT | O_EXCL, 0644), "bulk");
    for (uint64_t block = 0; block < (uint64_t)mebibytes * (MEBIBYTE / BLOCK_BYTES);) {
        for (size_t i = 0; i < MEBIBYTE / BLOCK_BYTES; i++)
            buffer[i * WORDS_PER_BLOCK] = block++;
        write_buffer(file);
    }
    bench_need(fsync(file), "fsync");
    bench_need(close(file), "close");
}

static void read_bulk(uint32_t mebibytes)
{
    const int file = bench_need(open("bulk", O_RDONLY), "bulk");
    for (uint64_t block = 0; block < (uint64_t)mebibytes * (MEBIBYTE / BLOCK_BYTES);) {
        if (bench_need(read(file, buffer, sizeof buffer), "read") != sizeof buffer)
            errx(EXIT_FAILURE, "the file is too short");
        for (size_t i = 0; i < MEBIBYTE / BLOCK_BYTES; i++)
            if (buffer[i * WORDS_PER_BLOCK] != block++)
                errx(EXIT_FAILURE, "block %" PRIu64 " is wrong", block - 1);
    }
    close(file);
}

/* The blocks exist beforehand, so that a flush has no metadata to write. */
static void flush_blocks(uint32_t count)
{
    const int file = bench_need(open("flushed", O_WRONLY | O_CREAT, 0644), "flushed");
    for (uint32_t i = 0; i < FLUSHED_BLOCKS; i++)
        bench_need(write(file, buffer, BLOCK_BYTES), "write");
    bench_need(fsync(file), "fsync");
    start_us = bench_now_us();
    for (uint32_t i = 0; i < count; i++) {
        buffer[0] = i;
        bench_need(pwrite(file, buffer, BLOCK_BYTES, (off_t)(i % FLUSHED_BLOCKS) * BLOCK_BYTES),
                   "pwrite");
        bench_need(fdatasync(file), "fdatasync");
    }
    close(file);
}

/* The kernel never caches the answer to fstatfs, so each call is exactly one request. */
static void send_requests(uint32_t count)
{
    const int directory = bench_need(open(".", O_PATH), ".");
    struct statfs status;
    for (uint32_t i = 0; i < count; i++)
        bench_need(fstatfs(directory, &status), "fstatfs");
    close(directory);
}

static const struct {
    const char *name;
    void (*run)(uint32_t count);
} WORKS[] = {
    {"create", create_files}, {"list", list_files},    {"delete", delete_files},
    {"store", create_store},  {"lookup", look_up},     {"write", write_bulk},
    {"read", read_bulk},      {"flush", flush_blocks}, {"request", send_requests},
};

int main(int argc, char **argv)
{
    dice.state = (uint64_t)getpid() << 32;
    for (size_t i = 0; i < sizeof buffer / sizeof *buffer; i++)
        buffer[i] = dice_next(&dice);
    for (size_t i = 0; argc == 4 && i < sizeof WORKS / sizeof *WORKS; i++) {
        if (strcmp(argv[1], WORKS[i].name) != 0)
            continue;
        const uint32_t count = bench_count(argv[3]);
        bench_need(chdir(argv[2]), argv[2]);
        start_us = bench_now_us();
        WORKS[i].run(count);
        printf("%" PRIu64 "\n", bench_now_us() - start_us);
        return EXIT_SUCCESS;
    }
    errx(2, "usage: files create|list|delete|store|lookup|write|read|flush|request DIR COUNT");
}
