/*
 * usage: commits WORK DIR CLIENTS LIMIT [FILES]
 * Runs client processes that commit as fast as they can, and prints `key value` lines.
 * LIMIT is a time ("2000ms"), which starts after a warm-up, or a number of commits for each client.
 *
 *   overwrite  a transaction replaces the content of the client's own two files
 *   rename     the same without transactions: write, fsync and rename each, then fsync DIR
 *   sqlite     a transaction updates the client's own two rows
 *   scatter    a transaction replaces two of the FILES that `files store` made
 *   transfer   a transaction moves money between two of FILES accounts, and is retried if it loses
 */
#include "tests/support/dice.h"
#include "tests/tools/bench/bench.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <sqlite3.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

enum {
    MAX_CLIENTS = 64,
    MAX_LATENCY_US = 200000,
    OPENING_BALANCE = 1000,
    /* SQLite is at its best once its log has reached full size, at 1,000 pages, and is reused. */
    WARM_COMMITS = 1200,
    BACKOFF_STEP_US = 100,
    MAX_BACKOFF_DOUBLINGS = 7,
};

struct tally {
    pthread_barrier_t start;
    _Atomic uint64_t retries;
    uint64_t commits[MAX_CLIENTS];
    uint64_t elapsed_us[MAX_CLIENTS];
    uint64_t slowest_us[MAX_CLIENTS];
    _Atomic uint32_t by_latency_us[MAX_LATENCY_US + 1];
};

struct client {
    uint32_t number;
    uint32_t file_count;
    int64_t serial; /* the content, which differs each time because SQLite skips idle writes */
    uint64_t deadline_us;
    uint64_t retries;
    struct dice dice;
    int descriptor; /* ctl, or the directory */
    char own[2][BENCH_PATH_BYTES];
    sqlite3 *database;
    sqlite3_stmt *begin, *update, *commit;
};

struct work {
    const char *name;
    uint32_t warm_commits;
    void (*open)(struct client *client);
    void (*commit)(struct client *client); /* gives up only past the deadline */
};

/* ---- Files ---- */

static bool say(const struct client *client, const char *word)
{
    return write(client->descriptor, word, strlen(word)) >= 0;
}

static void must_say(const struct client *client, const char *word)
{
    if (!say(client, word))
        err(EXIT_FAILURE, "%s", word);
}

static void open_ctl(struct client *client)
{
    client->descriptor = bench_need(open(".txn/ctl", O_WRONLY), ".txn/ctl");
}

static void name_own_files(struct client *client)
{
    for (uint32_t i = 0; i < 2; i++) {
        snprintf(client->own[i], BENCH_PATH_BYTES, "own%" PRIu32, 2 * client->number + i);
        bench_write_file(client->own[i], O_CREAT, 0);
    }
}

static void open_overwrite(struct client *client)
{
    name_own_files(client);
    open_ctl(client);
}

static void commit_overwrite(struct client *client)
{
    must_say(client, "begin\n");
    bench_write_file(client->own[0], O_TRUNC, client->serial);
    bench_write_file(client->own[1], O_TRUNC, client->serial);
    must_say(client, "commit\n");
}

static void commit_scatter(struct client *client)
{
    for (uint32_t i = 0; i < 2; i++)
        bench_store_path(client->own[i], dice_below(&client->dice, BENCH_DIRECTORIES),
                         dice_below(&client->dice, client->file_count / BENCH_DIRECTORIES));
    commit_overwrite(client);
}

static void open_rename(struct client *client)
{
    name_own_files(client);
    client->descriptor = bench_need(open(".", O_RDONLY | O_DIRECTORY), ".");
}

static void commit_rename(struct client *client)
{
    for (uint32_t i = 0; i < 2; i++) {
        char draft[BENCH_PATH_BYTES + 4];
        snprintf(draft, sizeof draft, "%s.new", client->own[i]);
        const int file = bench_need(open(draft, O_WRONLY | O_CREAT | O_TRUNC, 0644), draft);
        if (!bench_put(file, client->serial) || fsync(file) < 0 || close(file) < 0 ||
            rename(draft, client->own[i]) < 0)
            err(EXIT_FAILURE, "%s", draft);
    }
    bench_need(fsync(client->descriptor), "fsync");
}

/* ---- Transfers ---- */

static const char *account_path(char path[BENCH_PATH_BYTES], uint32_t account)
{
    snprintf(path, BENCH_PATH_BYTES, "account%" PRIu32, account);
    return path;
}

static bool read_balance(int file, int64_t *balance)
{
    char text[BENCH_FILE_BYTES + 1] = "";
    if (pread(file, text, BENCH_FILE_BYTES, 0) < 0)
        return false;
    *balance = strtoll(text, NULL, 10);
    return true;
}

static bool add_to_account(uint32_t account, int64_t amount)
{
    char path[BENCH_PATH_BYTES];
    const int file = open(account_path(path, account), O_RDWR);
    if (file < 0)
        return false;
    int64_t balance = 0;
    const bool is_done = read_balance(file, &balance) && bench_put(file, balance + amount);
    const int error = errno;
    close(file);
    errno = error;
    return is_done;
}

/* The accounts are taken in the order drawn, so deadlocks do occur. */
static void commit_transfer(struct client *client)
{
    const uint32_t count = client->file_count;
    const uint32_t from = dice_below(&client->dice, count);
    const uint32_t to = (from + 1 + dice_below(&client->dice, count - 1)) % count;
    must_say(client, "begin\n");
    for (uint32_t losses = 0;; losses++) {
        if (add_to_account(from, -1) && add_to_account(to, 1) && say(client, "commit\n"))
            return;
        if (errno != EDEADLK && errno != ETIMEDOUT && errno != ECANCELED && errno != ESTALE)
            err(EXIT_FAILURE, "transfer");
        client->retries++;
        const uint32_t doublings = losses < MAX_BACKOFF_DOUBLINGS ? losses : MAX_BACKOFF_DOUBLINGS;
        if (losses > 0)
            usleep(dice_below(&client->dice, (uint32_t)BACKOFF_STEP_US << doublings));
        must_say(client, "restart\n");
        if (bench_now_us() > client->deadline_us) {
            must_say(client, "abort\n");
            return;
        }
    }
}

static void open_accounts(uint32_t count)
{
    char path[BENCH_PATH_BYTES];
    for (uint32_t account = 0; account < count; account++)
        bench_write_file(account_path(path, account), O_CREAT, OPENING_BALANCE);
}

static void audit_accounts(uint32_t count)
{
    char path[BENCH_PATH_BYTES];
    int64_t surplus = 0;
    for (uint32_t account = 0; account < count; account++) {
        const int file = bench_need(open(account_path(path, account), O_RDONLY), path);
        int64_t balance = 0;
        if (!read_balance(file, &balance))
            err(EXIT_FAILURE, "%s", path);
        surplus += balance - OPENING_BALANCE;
        close(file);
    }
    if (surplus != 0)
        errx(EXIT_FAILURE, "the accounts' total has changed by %" PRId64, surplus);
}

/* ---- SQLite ---- */

static void expect(const struct client *client, int result, int wanted)
{
    if (result != wanted)
        errx(EXIT_FAILURE, "SQLite: %s", sqlite3_errmsg(client->database));
}

static void execute(const struct client *client, const char *statements)
{
    expect(client, sqlite3_exec(client->database, statements, NULL, NULL, NULL), SQLITE_OK);
}

static void prepare(const struct client *client, const char *text, sqlite3_stmt **statement)
{
    expect(client, sqlite3_prepare_v2(client->database, text, -1, statement, NULL), SQLITE_OK);
}

static void step(const struct client *client, sqlite3_stmt *statement)
{
    expect(client, sqlite3_step(statement), SQLITE_DONE);
    sqlite3_reset(statement);
}

static void connect_sqlite(struct client *client)
{
    const int result = sqlite3_open("bench.db", &client->database);
    expect(client, result, SQLITE_OK);
    sqlite3_busy_timeout(client->database, 60000);
    execute(client, "PRAGMA synchronous=FULL");
}

static void create_database(uint32_t client_count)
{
    struct client client = {0};
    connect_sqlite(&client);
    char statements[400];
    snprintf(statements, sizeof statements,
             "PRAGMA journal_mode=WAL; DROP TABLE IF EXISTS files;"
             "CREATE TABLE files(id INTEGER PRIMARY KEY, content BLOB);"
             "WITH RECURSIVE ids(id) AS (SELECT 0 UNION SELECT id + 1 FROM ids LIMIT %" PRIu32 ")"
             "INSERT INTO files SELECT id, zeroblob(%d) FROM ids",
             2 * client_count, BENCH_FILE_BYTES);
    execute(&client, statements);
    expect(&client, sqlite3_close(client.database), SQLITE_OK);
}

static void open_sqlite(struct client *client)
{
    connect_sqlite(client);
    prepare(client, "BEGIN IMMEDIATE", &client->begin);
    prepare(client, "UPDATE files SET content = ? WHERE id = ?", &client->update);
    prepare(client, "COMMIT", &client->commit);
}

static void commit_sqlite(struct client *client)
{
    char content[BENCH_FILE_BYTES + 1];
    snprintf(content, sizeof content, "%*" PRId64, BENCH_FILE_BYTES, client->serial);
    step(client, client->begin);
    for (uint32_t i = 0; i < 2; i++) {
        sqlite3_bind_blob(client->update, 1, content, BENCH_FILE_BYTES, SQLITE_STATIC);
        sqlite3_bind_int64(client->update, 2, 2 * client->number + i);
        step(client, client->update);
        expect(client, sqlite3_changes(client->database), 1);
    }
    step(client, client->commit);
}

/* ---- Measuring ---- */

static const struct work WORKS[] = {
    {"overwrite", WARM_COMMITS, open_overwrite, commit_overwrite},
    {"rename", 20, open_rename, commit_rename},
    {"sqlite", WARM_COMMITS, open_sqlite, commit_sqlite},
    {"scatter", WARM_COMMITS, open_ctl, commit_scatter},
    {"transfer", 0, open_ctl, commit_transfer},
};

struct trial {
    const struct work *work;
    uint32_t client_count;
    uint32_t file_count;
    uint32_t limit;
    bool is_timed; /* the limit is in milliseconds */
    struct tally *tally;
};

/* A commit that ends past the deadline does not count, so nobody is charged for stragglers. */
static void run_client(const struct trial *trial, uint32_t number)
{
    struct tally *tally = trial->tally;
    struct client client = {.number = number, .file_count = trial->file_count};
    client.dice.state = (uint64_t)getpid() << 32;
    client.deadline_us = UINT64_MAX;
    trial->work->open(&client);
    for (uint32_t i = 0; trial->is_timed && i < trial->work->warm_commits / trial->client_count;
         i++) {
        client.serial++;
        trial->work->commit(&client);
    }
    pthread_barrier_wait(&tally->start);

    const uint64_t start_us = bench_now_us();
    uint64_t last_us = start_us;
    if (trial->is_timed)
        client.deadline_us = start_us + (uint64_t)trial->limit * 1000;
    while (trial->is_timed || tally->commits[number] < trial->limit) {
        client.serial++;
        trial->work->commit(&client);
        const uint64_t now_us = bench_now_us(), latency_us = now_us - last_us;
        if (latency_us > tally->slowest_us[number])
            tally->slowest_us[number] = latency_us;
        if (now_us > client.deadline_us)
            break;
        tally->by_latency_us[latency_us < MAX_LATENCY_US ? latency_us : MAX_LATENCY_US]++;
        tally->commits[number]++;
        last_us = now_us;
    }
    tally->elapsed_us[number] = (trial->is_timed ? client.deadline_us : last_us) - start_us;
    tally->retries += client.retries;
}

static void run_clients(const struct trial *trial)
{
    pthread_barrierattr_t shared;
    pthread_barrierattr_init(&shared);
    pthread_barrierattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
    pthread_barrier_init(&trial->tally->start, &shared, trial->client_count);
    for (uint32_t number = 0; number < trial->client_count; number++) {
        if (bench_need(fork(), "fork") == 0) {
            prctl(PR_SET_PDEATHSIG, SIGKILL);
            run_client(trial, number);
            _exit(EXIT_SUCCESS);
        }
    }
    for (int status = 0; wait(&status) > 0;)
        if (status != 0)
            errx(EXIT_FAILURE, "a client failed");
}

static void print_figures(const struct trial *trial)
{
    const struct tally *tally = trial->tally;
    uint64_t commits = 0, fewest = UINT64_MAX, elapsed_us = 1, slowest_us = 0;
    for (uint32_t i = 0; i < trial->client_count; i++) {
        commits += tally->commits[i];
        fewest = tally->commits[i] < fewest ? tally->commits[i] : fewest;
        elapsed_us = tally->elapsed_us[i] > elapsed_us ? tally->elapsed_us[i] : elapsed_us;
        slowest_us = tally->slowest_us[i] > slowest_us ? tally->slowest_us[i] : slowest_us;
    }
    uint32_t p99_us = 0;
    for (uint64_t below = 0; (below += tally->by_latency_us[p99_us]) * 100 < commits * 99;)
        p99_us++;
    const double divisor = commits ? (double)commits : 1;
    printf("rate %.1f\n", (double)commits * 1e6 / (double)elapsed_us);
    printf("mean_us %.1f\n", (double)elapsed_us * trial->client_count / divisor);
    printf("p99_us %" PRIu32 "\nslowest_us %" PRIu64 "\n", p99_us, slowest_us);
    printf("fewest %" PRIu64 "\nretries %.3f\n", fewest, (double)tally->retries / divisor);
}

int main(int argc, char **argv)
{
    struct trial trial = {0};
    for (size_t i = 0; argc >= 5 && i < sizeof WORKS / sizeof *WORKS; i++)
        if (strcmp(argv[1], WORKS[i].name) == 0)
            trial.work = &WORKS[i];
    if (!trial.work)
        errx(2,
             "usage: commits overwrite|rename|sqlite|scatter|transfer DIR CLIENTS LIMIT [FILES]");
    char *unit = strstr(argv[4], "ms");
    trial.is_timed = unit != NULL;
    if (unit)
        *unit = '\0';
    trial.client_count = bench_count(argv[3]);
    trial.limit = bench_count(argv[4]);
    trial.file_count = argc > 5 ? bench_count(argv[5]) : BENCH_DIRECTORIES;
    const bool transfers = trial.work->commit == commit_transfer;
    if (trial.client_count > MAX_CLIENTS || trial.file_count < (transfers ? 2 : BENCH_DIRECTORIES))
        errx(2, "too many clients or too few files");
    bench_need(chdir(argv[2]), argv[2]);
    trial.tally =
        mmap(NULL, sizeof *trial.tally, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (trial.tally == MAP_FAILED)
        err(EXIT_FAILURE, "mmap");

    if (trial.work->commit == commit_sqlite)
        create_database(trial.client_count);
    if (transfers)
        open_accounts(trial.file_count);
    run_clients(&trial);
    if (transfers)
        audit_accounts(trial.file_count);
    print_figures(&trial);
    return EXIT_SUCCESS;
}
