#!/bin/sh
# shellcheck source=demo/common.sh
. "$(dirname "$0")/common.sh"
title "A deadlock, its victim, and the retry"

# add ACCOUNT AMOUNT
add() { read -r balance <"bank/$1" && echo $((balance + $2)) >"bank/$1"; }
open_terminals A B C

on A 'txnfs mount bank.img bank'
on A 'echo 100 > bank/alice; echo 100 > bank/bob'

say "A sends 10 from Alice to Bob while B sends 30 the other way. Each locks one account."
on A 'echo begin > bank/.txn/ctl; add alice -10'
on B 'echo begin > bank/.txn/ctl; add bob -30'
blocked A 'add bob 10'
on C 'txnfs status bank'

say "B's next step would close the circle. It fails at once, and A gets its lock."
refused B 'add alice 30'
resumed A
on B 'grep ^errno bank/.txn/ctl' 'errno EDEADLK'
on B 'grep ^error bank/.txn/ctl'

say "A script that ignored the error could do no harm: the victim can change nothing."
refused B 'echo 999 > bank/carol'
on A 'echo commit > bank/.txn/ctl'
on C 'cat bank/alice bank/bob' '90 110'

say "B tries again. It keeps its age, so it is less likely to be the victim twice."
on B 'echo restart > bank/.txn/ctl'
on B 'add bob -30 && add alice 30 && echo commit > bank/.txn/ctl'
on C 'cat bank/*' '120 80'
on C 'grep ^deadlocks bank/.txn/stats' 'deadlocks 1'
