# shellcheck shell=bash
# The suites here are links to those above; loading this in place of their helpers runs them in dash.
export TEST_SHELL=dash BATS_TEST_NAME_PREFIX='dash: '
# shellcheck source=tests/mount/helpers.bash
source "${BASH_SOURCE[0]%/*}/../helpers.bash"
