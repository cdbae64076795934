#!/bin/sh
# Runs before each commit, in the tree as that transaction sees it.
sum=$(cat ./* | awk '{ sum += $1 } END { print sum + 0 }')
if [ "$sum" != 250 ]; then
    echo "the balances add up to $sum, not 250" >&2
    exit 1
fi
