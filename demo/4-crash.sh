#!/bin/sh
# shellcheck source=demo/common.sh disable=SC2016 # the terminals expand the commands
. "$(dirname "$0")/common.sh"
title "kill -9, before the commit and just after it"
open_terminals A B

on B 'txnfs mount bank.img bank'
on B 'echo 150 > bank/alice; echo 100 > bank/bob'

say "The daemon dies in the middle of a transfer. The next mount shows no trace of it."
on A 'echo begin > bank/.txn/ctl; echo 50 > bank/alice'
on B 'kill -9 $(sed -n "s/^pid //p" bank/.txn/stats)'
on B 'txnfs mount bank.img bank'
grep -q 'discarded 1 unfinished transaction' B.output || fail "recovery should have said so"
on B 'cat bank/alice bank/bob' '150 100'

say "A knows nothing of the crash and goes on. The second half of its transfer is refused."
refused A 'echo 200 > bank/bob'
on A 'echo abort > bank/.txn/ctl'

say "This time the daemon dies just after the commit. The next mount redoes it from the log."
on A 'echo begin > bank/.txn/ctl; echo 50 > bank/alice; echo 200 > bank/bob'
on A 'echo commit > bank/.txn/ctl'
on B 'kill -9 $(sed -n "s/^pid //p" bank/.txn/stats)'
on B 'txnfs mount bank.img bank'
grep -q 'redid [1-9]' B.output || fail "recovery should have said so"
on B 'cat bank/alice bank/bob' '50 200'
on B 'txnfs unmount bank && txnfs check bank.img'
