#!/bin/sh
# shellcheck source=demo/common.sh disable=SC2016 # the terminals expand the commands
. "$(dirname "$0")/common.sh"
title "A lost update is prevented"
open_terminals A B

on A 'txnfs mount bank.img bank'
on A 'echo 100 > bank/alice'

say "Without transactions, A pays in 10 and B pays in 20, and A's 10 is lost."
on A 'read balance < bank/alice'
on B 'read balance < bank/alice'
on A 'echo $((balance + 10)) > bank/alice'
on B 'echo $((balance + 20)) > bank/alice'
on A 'cat bank/alice' 120

say "The same steps in transactions: B may not write on the strength of its stale read."
on A 'echo 100 > bank/alice'
on A 'echo begin > bank/.txn/ctl; read balance < bank/alice'
on B 'echo begin > bank/.txn/ctl; read balance < bank/alice'
blocked A 'echo $((balance + 10)) > bank/alice'
refused B 'echo $((balance + 20)) > bank/alice'
resumed A
on A 'echo commit > bank/.txn/ctl'

say "B starts over, and both payments count."
on B 'echo begin > bank/.txn/ctl; read balance < bank/alice'
on B 'echo $((balance + 20)) > bank/alice; echo commit > bank/.txn/ctl'
on A 'cat bank/alice' 130

say "txnfs run does the starting over. Here twenty processes pay in 1 each, all at once."
on A "pay_in='read balance < bank/alice && echo \$((balance + 1)) > bank/alice'"
on A 'for i in $(seq 20); do txnfs run --retry 100 bank -- sh -c "$pay_in" 2>/dev/null & done; wait'
on A 'cat bank/alice' 150
