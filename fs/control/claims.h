/* Locks by hand. */
#ifndef FS_CONTROL_CLAIMS_H
#define FS_CONTROL_CLAIMS_H

#include "fs/control/execute.h"

/* Conservative two-phase locking: gets every lock that `begin` declares, or waits with none. */
int claims_declare(struct call *call, const struct statement *statement);

#endif
