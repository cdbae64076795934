#!/usr/bin/env bats
# The stories check their own outcome. This checks that they do so and that they clear up.

# shellcheck source=tests/cli/common.bash
source "$BATS_TEST_DIRNAME/common.bash"

setup() {
    make_workspace
    mkdir "$WORK/tmp"
}

left_nothing() {
    not grep -F "$WORK" /proc/self/mounts
    equals "$(ls -A "$WORK/tmp")" ''
    equals "$(grep -lsF "TMPDIR=$WORK/tmp" /proc/[0-9]*/environ)" ''
}

@test "each story ends well, and leaves no mount, process or file" {
    for story in "$REPOSITORY"/demo/[0-9]*.sh; do
        exits 0 env TMPDIR="$WORK/tmp" TXNFS_BUILD="$BUILD" "$story"
        left_nothing
    done
}

@test "a story whose outcome is wrong fails, and still clears up" {
    cp -r "$REPOSITORY/demo" "$WORK"
    sed -i '0,/echo begin/s//echo checkpoint/' "$WORK/demo/1-transfer.sh"
    exits 1 env TMPDIR="$WORK/tmp" TXNFS_BUILD="$BUILD" "$WORK/demo/1-transfer.sh"
    prints 'should have printed: 150 100'
    left_nothing
}
