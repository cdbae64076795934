#!/bin/sh
# shellcheck source=demo/common.sh
. "$(dirname "$0")/common.sh"
title "A consistency rule: the balances must keep their sum"
cp "$demo/keep-sum.sh" .
open_terminals A

on A 'cat keep-sum.sh'
on A 'txnfs mount bank.img bank -o check=./keep-sum.sh'
on A 'txnfs run bank -- sh -c "echo 150 > bank/alice; echo 100 > bank/bob"'

say "A transfer that mislays 10 cannot commit."
on A 'txnfs begin bank; echo 50 > bank/alice; echo 190 > bank/bob'
refused A 'txnfs commit bank'
grep -q 'add up to 240' A.output || fail "the rule's own words should have been shown"
on A 'cat bank/alice bank/bob' '150 100'

say "A right one can, although the sum is wrong half-way."
on A 'txnfs begin bank; echo 50 > bank/alice; echo 200 > bank/bob'
on A 'txnfs commit bank'

say "A change outside a transaction would get round the rule, so it is refused."
refused A 'echo 1000 > bank/alice'
on A 'cat bank/alice bank/bob' '50 200'
