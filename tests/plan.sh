#!/usr/bin/env bash
# `mendfs plan` as its page in the docs shows it. The mathematics has Rust tests.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"

test_the_docs_show_what_the_commands_print() {
    local line commands=0 printed=
    mkdir docs
    # Without -r, `read` joins continued lines.
    # shellcheck disable=SC2162
    while read line; do
        if [[ $line == "mendfs "* ]]; then
            printed=$(eval "$line" | tr -s ' ')
            commands=$((commands + 1))
        else
            contains "$printed" "$(tr -s ' ' <<<"$line")"
        fi
    done < <(grep '^    ' "$project/docs/theory.md")
    ((commands >= 5)) || fail "only $commands commands were found"
    cmp docs/tradeoff.svg "$project/docs/tradeoff.svg"
}

test_exit_codes() {
    exits 2 mendfs plan bound --size 84 --data 4 --helpers 3 --lost 3
    contains "$output" "d >= k"
    exits 1 mendfs plan bound --size 84 --data 4 --helpers 4 --lost 3 --svg missing/chart.svg
    contains "$output" missing/chart.svg
    mendfs plan bound --size 1 --data 32 --helpers 36 --lost 4 --json | true
}

run_tests "$@"
