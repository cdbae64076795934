#!/bin/sh
# shellcheck source=demo/common.sh
. "$(dirname "$0")/common.sh"
title "A transfer is seen whole or not at all"
open_terminals A B

on A 'txnfs mount bank.img bank'
on A 'echo 150 > bank/alice; echo 100 > bank/bob'

say "A moves 100 from Alice to Bob. Half-way, B sees none of it, and does not have to wait."
on A 'echo begin > bank/.txn/ctl'
on A 'echo 50 > bank/alice'
on A 'cat bank/alice bank/bob' '50 100'
on B 'cat bank/alice bank/bob' '150 100'
on A 'echo 200 > bank/bob'
on B 'cat bank/alice bank/bob' '150 100'

say "The commit shows both changes at once."
on A 'echo commit > bank/.txn/ctl'
on B 'cat bank/alice bank/bob' '50 200'

say "An abort takes back anything, even rm."
on A 'echo begin > bank/.txn/ctl'
on A 'rm bank/*; ls bank' ''
on A 'echo abort > bank/.txn/ctl'
on A 'cat bank/alice bank/bob' '50 200'
