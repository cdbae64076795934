/*
 * usage: bank open|audit MOUNT LEDGER
 *        bank crash MOUNT LEDGER DAEMON_PID
 *
 * `crash` moves money between accounts, and appends and renames outside transactions, until it
 * kills the daemon at a random moment. LEDGER, a file outside the mount, keeps what was
 * acknowledged. A worker's Nth transfer follows from the seed and stores N, so `audit` can work out
 * every balance and not only their sum.
 */
#include "tests/support/dice.h"
#include "tests/support/stress/crowd.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    TELLERS = 4,
    CLERK = TELLERS, /* works outside transactions; the last worker adds up snapshots */
    WORKERS = TELLERS + 2,
    ACCOUNTS = 8,
    RECEIPT_MAX_BYTES = 200000,
    LONGEST_LIFE_US = 60000,
    PATIENCE_S = 20
};

struct progress {
    _Atomic uint32_t acknowledged;
    _Atomic uint32_t attempted; /* one more, while the outcome is open */
};

static struct ledger {
    struct progress transfers[TELLERS];
    struct progress appends;
    struct progress renames;
    uint32_t kills;
    uint32_t audited[TELLERS];
    int64_t balances[ACCOUNTS]; /* after the audited transfers */
    _Atomic bool has_committed;
    _Atomic bool is_killing;
} * ledger;

struct transfer {
    uint32_t from;
    uint32_t to;
    int64_t amount;
    size_t receipt_bytes;
    uint8_t receipt[RECEIPT_MAX_BYTES]; /* starts with the transfer's number */
};

static struct transfer transfer;

static void plan_transfer(uint32_t teller, uint32_t number)
{
    struct dice dice = dice_from_environment((uint64_t)(teller + 1) << 32 | number);
    transfer.from = dice_below(&dice, ACCOUNTS);
    transfer.to = (transfer.from + 1 + dice_below(&dice, ACCOUNTS - 1)) % ACCOUNTS;
    transfer.amount = 1 + dice_below(&dice, 1000);
    const uint32_t limit = dice_one_in(&dice, 4) ? RECEIPT_MAX_BYTES - sizeof number : 100;
    transfer.receipt_bytes = sizeof number + dice_below(&dice, limit);
    dice_fill(&dice, transfer.receipt, transfer.receipt_bytes);
    memcpy(transfer.receipt, &number, sizeof number);
}

static int read_balance(const char *view, uint32_t account, int64_t *balance)
{
    char path[CROWD_PATH_BYTES];
    const ssize_t size =
        crowd_read(crowd_path(path, "%saccount%u", view, account), balance, sizeof *balance);
    return size < 0 ? (int)size : size == sizeof *balance ? 0 : -ENODATA;
}

/* ---- Workers. Each returns at the first error that is not a lost conflict. ---- */

static int add_to(const char *view, uint32_t account, int64_t amount)
{
    char path[CROWD_PATH_BYTES];
    int64_t balance = 0;
    const int result = read_balance(view, account, &balance);
    balance += amount;
    crowd_path(path, "%saccount%u", view, account);
    return result < 0 ? result : crowd_write(path, O_TRUNC, &balance, sizeof balance);
}

static int write_receipt(const char *view, uint32_t teller)
{
    char draft[CROWD_PATH_BYTES];
    char path[CROWD_PATH_BYTES];
    const int result = crowd_write(crowd_path(draft, "%sdraft%u", view, teller), O_CREAT | O_EXCL,
                                   transfer.receipt, transfer.receipt_bytes);
    if (result < 0 || rename(draft, crowd_path(path, "%sreceipt%u", view, teller)) == 0)
        return result;
    /* The draft goes with a transaction that another one makes fail. */
    return errno == ENOENT ? -ECANCELED : -errno;
}

static int try_transfer(uint32_t teller, struct dice *dice)
{
    struct progress *progress = &ledger->transfers[teller];
    char name[16] = "";
    char view[32] = "";
    if (dice_one_in(dice, 3)) {
        snprintf(name, sizeof name, "teller%u", teller);
        snprintf(view, sizeof view, ".txn/open/%s/", name);
    }
    plan_transfer(teller, progress->acknowledged + 1);
    int result = crowd_control("begin %s", name);
    result = result < 0 ? result : add_to(view, transfer.from, -transfer.amount);
    result = result < 0 ? result : write_receipt(view, teller);
    result = result < 0 ? result : add_to(view, transfer.to, transfer.amount);
    if (crowd_is_loss(result) || crowd_was_stale_descriptor(result))
        return crowd_control("abort %s", name);
    if (result < 0)
        return result;
    progress->attempted++;
    result = crowd_control("commit %s", name);
    if (result == 0) {
        progress->acknowledged++;
        ledger->has_committed = true;
    } else if (crowd_is_loss(result)) {
        progress->attempted--;
        result = 0;
    }
    return result;
}

static int change_outside(struct dice *dice)
{
    char from[CROWD_PATH_BYTES];
    char to[CROWD_PATH_BYTES];
    if (dice_one_in(dice, 40))
        return crowd_control("checkpoint");
    struct progress *progress = dice_one_in(dice, 2) ? &ledger->appends : &ledger->renames;
    const uint32_t number = ++progress->attempted;
    int result = 0;
    if (progress == &ledger->appends)
        result = crowd_write(crowd_path(to, "journal"), O_APPEND, &number, sizeof number);
    else if (rename(crowd_path(from, "mark%u", number - 1), crowd_path(to, "mark%u", number)) != 0)
        result = -errno;
    progress->acknowledged += result == 0;
    return result;
}

static int add_up_snapshot(void)
{
    int64_t total = 0;
    int result = crowd_control("begin readonly");
    for (uint32_t account = 0; result == 0 && account < ACCOUNTS; account++) {
        int64_t balance = 0;
        result = read_balance("", account, &balance);
        total += balance;
    }
    if (result == 0 && total != 0)
        crowd_fault("a snapshot's total is off by %jd", (intmax_t)total);
    usleep(5000);
    return result < 0 ? result : crowd_control("commit");
}

static void work(uint32_t worker)
{
    struct dice dice = dice_from_environment((uint64_t)ledger->kills * WORKERS + worker);
    int result = 0;
    while (result == 0) {
        result = worker < TELLERS  ? try_transfer(worker, &dice)
                 : worker == CLERK ? change_outside(&dice)
                                   : add_up_snapshot();
        usleep(dice_below(&dice, 1000));
    }
    if (!ledger->is_killing)
        crowd_fault("worker %u, before the kill: %s", worker, strerrorname_np(-result));
}

/* ---- Commands ---- */

static void open_bank(void)
{
    char path[CROWD_PATH_BYTES];
    for (uint32_t account = 0; account < ACCOUNTS; account++)
        crowd_must(crowd_write(crowd_path(path, "account%u", account), O_CREAT,
                               &ledger->balances[account], sizeof *ledger->balances),
                   path);
    for (uint32_t teller = 0; teller < TELLERS; teller++) {
        plan_transfer(teller, 0);
        crowd_must(write_receipt("", teller), "receipt");
    }
    crowd_must(crowd_write(crowd_path(path, "journal"), O_CREAT, NULL, 0), path);
    crowd_must(crowd_write(crowd_path(path, "mark0"), O_CREAT, NULL, 0), path);
}

static void report_hang(int signal_number)
{
    static const char MESSAGE[] = "fault: clients still hang, long after the daemon was killed\n";
    (void)signal_number;
    _exit(write(STDOUT_FILENO, MESSAGE, sizeof MESSAGE - 1) < 0 ? 2 : 1);
}

static void crash(pid_t daemon)
{
    struct dice dice = dice_from_environment(~(uint64_t)ledger->kills);
    ledger->has_committed = ledger->is_killing = false;
    crowd_start(WORKERS, work);
    while (!ledger->has_committed && !crowd_fault_count())
        usleep(1000);
    usleep(dice_below(&dice, LONGEST_LIFE_US));
    ledger->is_killing = true;
    crowd_must(kill(daemon, SIGKILL), "kill");
    signal(SIGALRM, report_hang);
    alarm(PATIENCE_S);
    crowd_join();
    ledger->kills++;
}

static void settle(struct progress *progress, uint32_t found, const char *what)
{
    if (found < progress->acknowledged || found > progress->attempted)
        crowd_fault("%s: %u were acknowledged and %u attempted, but %u are there", what,
                    progress->acknowledged, progress->attempted, found);
    progress->acknowledged = progress->attempted = found;
}

static void audit_teller(uint32_t teller)
{
    static uint8_t receipt[RECEIPT_MAX_BYTES];
    char path[CROWD_PATH_BYTES];
    crowd_path(path, "receipt%u", teller);
    const size_t size_bytes = (size_t)crowd_must(crowd_read(path, receipt, sizeof receipt), path);
    uint32_t number;
    memcpy(&number, receipt, sizeof number);
    settle(&ledger->transfers[teller], number, "transfers");
    plan_transfer(teller, number);
    if (size_bytes != transfer.receipt_bytes || memcmp(receipt, transfer.receipt, size_bytes) != 0)
        crowd_fault("%s has the wrong bytes", path);
    if (access(crowd_path(path, "draft%u", teller), F_OK) == 0)
        crowd_fault("%s was never committed", path);
    while (!crowd_fault_count() && ledger->audited[teller] < number) {
        plan_transfer(teller, ++ledger->audited[teller]);
        ledger->balances[transfer.from] -= transfer.amount;
        ledger->balances[transfer.to] += transfer.amount;
    }
}

static void audit_outside_changes(void)
{
    char path[CROWD_PATH_BYTES];
    FILE *journal = fopen(crowd_path(path, "journal"), "re");
    crowd_must(journal ? 0 : -1, path);
    uint32_t count = 0;
    for (uint32_t number; fread(&number, sizeof number, 1, journal) == 1;)
        if (number != ++count)
            crowd_fault("record %u of the journal is %u", count, number);
    fclose(journal);
    settle(&ledger->appends, count, "appends");

    const uint32_t renames = ledger->renames.acknowledged;
    const bool is_there = access(crowd_path(path, "mark%u", renames), F_OK) == 0;
    if (is_there == (access(crowd_path(path, "mark%u", renames + 1), F_OK) == 0))
        crowd_fault("after %u renames the mark has %s", renames, is_there ? "two names" : "gone");
    settle(&ledger->renames, renames + !is_there, "renames");
}

static void audit(void)
{
    uint32_t transfers = 0;
    for (uint32_t teller = 0; teller < TELLERS; teller++) {
        audit_teller(teller);
        transfers += ledger->audited[teller];
    }
    for (uint32_t account = 0; account < ACCOUNTS; account++) {
        int64_t balance = 0;
        crowd_must(read_balance("", account, &balance), "an account");
        if (balance != ledger->balances[account])
            crowd_fault("account %u holds %jd, not %jd", account, (intmax_t)balance,
                        (intmax_t)ledger->balances[account]);
    }
    audit_outside_changes();
    printf("%u kills, %u transfers, %u outside changes\n", ledger->kills, transfers,
           ledger->appends.acknowledged + ledger->renames.acknowledged);
}

int main(int count, char **arguments)
{
    const char *command = count > 1 ? arguments[1] : "";
    const bool is_crash = strcmp(command, "crash") == 0;
    const bool is_open = strcmp(command, "open") == 0;
    if (count != 4 + is_crash || !(is_crash || is_open || strcmp(command, "audit") == 0)) {
        fputs("usage: bank open|audit MOUNT LEDGER, or crash MOUNT LEDGER DAEMON_PID\n", stderr);
        return 2;
    }
    crowd_init(arguments[2]);
    const int file = open(arguments[3], O_RDWR | (is_open ? O_CREAT | O_EXCL : 0), 0600);
    crowd_must(file < 0 ? -1 : ftruncate(file, sizeof *ledger), arguments[3]);
    ledger = mmap(NULL, sizeof *ledger, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    crowd_must(ledger == MAP_FAILED ? -1 : 0, arguments[3]);
    if (is_open)
        open_bank();
    else if (is_crash)
        crash((pid_t)crowd_number(arguments[4]));
    else
        audit();
    return crowd_fault_count() != 0;
}
