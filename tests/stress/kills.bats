#!/usr/bin/env bats
# kill -9 at random moments, while money moves between accounts.

load helpers

survives_kills() {
    local left
    mount_under "$1"
    bank open "$MNT" "$WORK/ledger"
    for ((left = $(count 2 100); left > 0; left--)); do
        bank crash "$MNT" "$WORK/ledger" "$DAEMON_PID"
        reap_daemon || equals $? 137
        image_is_sound
        mount_image
        bank audit "$MNT" "$WORK/ledger"
    done
    measure bank audit "$MNT" "$WORK/ledger"
}

@test "kills lose nothing under deadlock=detect" { survives_kills deadlock=detect; }
@test "kills lose nothing under deadlock=wait-die" { survives_kills deadlock=wait-die; }
@test "kills lose nothing under deadlock=wound-wait" { survives_kills deadlock=wound-wait; }
@test "kills lose nothing under deadlock=no-wait" { survives_kills deadlock=no-wait; }
@test "kills lose nothing under deadlock=cautious" { survives_kills deadlock=cautious; }
@test "kills lose nothing under deadlock=timeout" { survives_kills deadlock=timeout; }
@test "kills lose nothing under protocol=timestamp" { survives_kills protocol=timestamp; }
@test "kills lose nothing under protocol=thomas" { survives_kills protocol=thomas; }
@test "kills lose nothing under protocol=optimistic" { survives_kills protocol=optimistic; }
@test "kills lose nothing under protocol=multiversion" { survives_kills protocol=multiversion; }
