/* What the fuzz targets for the image and the log share. */
#ifndef TESTS_SUPPORT_STORE_FUZZ_H
#define TESTS_SUPPORT_STORE_FUZZ_H

#include "tests/support/sim_disk.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes);

/* A new copy of a small crashed image: three levels, two named snapshots, and a short log. */
struct sim_disk *store_fuzz_disk(void);

/*
 * Prints, salvages, checks, opens and changes whatever the disk holds, and frees it. Any error is
 * fine, but an image that the checker passes must read, and must still pass after the changes.
 */
void store_fuzz_exercise(struct sim_disk *disk);

#endif
