/* The one seam through which all image I/O passes, so that tests can swap in a faulty disk. */
#ifndef RECOVERY_DEVICE_H
#define RECOVERY_DEVICE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct device;

/* Each moves all its bytes or returns a negative errno. Any thread may call any of them. */
struct device_operations {
    int (*read)(struct device *device, uint64_t offset_bytes, void *bytes, size_t size_bytes);
    int (*write)(struct device *device, uint64_t offset_bytes, const void *bytes,
                 size_t size_bytes);
    /* Makes durable every write and growth that returned before this call. */
    int (*flush)(struct device *device);
    uint64_t (*size_bytes)(struct device *device);
    /* Extends the device with space that later writes cannot find missing, or says -ENOSPC. */
    int (*grow)(struct device *device, uint64_t size_bytes);
    /* The size it could reach now. */
    uint64_t (*capacity_bytes)(struct device *device);
    /* A hint to start writing this range out, which promises nothing. May be NULL. */
    void (*start_writeback)(struct device *device, uint64_t offset_bytes, uint64_t size_bytes);
    /* Makes reads show the medium wherever no write is pending. May be NULL. */
    void (*drop_cache)(struct device *device);
    void (*close)(struct device *device);
};

struct device {
    const struct device_operations *operations;
    bool has_fixed_size; /* a block device, which is empty when it starts with zeros */
};

enum device_access {
    DEVICE_READ,   /* shares the image with other readers */
    DEVICE_WRITE,  /* excludes everyone else */
    DEVICE_CREATE, /* as DEVICE_WRITE; a missing file is made, durably, with mode 0600 */
};

/*
 * Opens and locks (flock) a regular file or block device. -EBUSY: it is in use. -ENOTBLK: it is
 * neither kind. The lock survives fork and ends with the last process that holds it.
 */
int device_open_file(const char *path, enum device_access access, struct device **device);

#endif
