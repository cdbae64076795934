/* usage: set_version IMAGE VERSION. Writes both superblocks as a later program would. */
#include "recovery/base/codec.h"
#include "recovery/image/layout.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    AT_VERSION = 8,
    AT_CHECKSUM = 16
};

int main(int argc, char **argv)
{
    const int descriptor = argc == 3 ? open(argv[1], O_RDWR) : -1;
    for (off_t at = 0; at < 2 * STORE_PAGE_BYTES; at += STORE_PAGE_BYTES) {
        uint8_t page[STORE_PAGE_BYTES];
        if (descriptor < 0 || pread(descriptor, page, sizeof page, at) != sizeof page)
            return EXIT_FAILURE;
        put_le32(page + AT_VERSION, (uint32_t)strtoul(argv[2], NULL, 10));
        put_le64(page + AT_CHECKSUM, 0);
        put_le64(page + AT_CHECKSUM, image_page_checksum(page));
        if (pwrite(descriptor, page, sizeof page, at) != sizeof page)
            return EXIT_FAILURE;
    }
    return close(descriptor) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
