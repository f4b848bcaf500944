#!/usr/bin/env bash
# Shows that the simulator can fail. Each patch here removes one safeguard from a scratch copy of
# the tree, and the simulator must then find a failing seed.
set -euo pipefail

usage() {
    echo "usage: $0 [--check] [NAME...]"
    echo "  --check  only test that the patches apply"
    echo "  NAME     a patch's name without .patch; the default is all of them"
    echo "  SEEDS=N  in the environment gives up on a mutant after N seeds; the default is 10000"
}

mutants=$(cd "$(dirname "$0")" && pwd)
root=$(cd "$mutants/../.." && pwd)
seeds=${SEEDS:-10000}
only_check=false
patches=()
for argument in "$@"; do
    if [[ $argument == --check ]]; then
        only_check=true
    elif [[ $argument == --help ]]; then
        usage
        exit 0
    elif [[ -f $mutants/$argument.patch ]]; then
        patches+=("$mutants/$argument.patch")
    else
        echo "there is no mutant $argument" >&2
        usage >&2
        exit 2
    fi
done
[[ ${#patches[@]} -gt 0 ]] || patches=("$mutants"/*.patch)

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cp -R "$root"/{Cargo.toml,Cargo.lock,crates,services,e2e} "$scratch"
cd "$scratch"

for patch in "${patches[@]}"; do
    if ! git apply --check "$patch"; then
        echo "$patch no longer applies; make the same change to the present code" >&2
        exit 1
    fi
done
if $only_check; then
    echo "${#patches[@]} patches apply"
    exit 0
fi

# A folder of its own, so that no mutant is ever left where the real simulator is expected.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}/mutants
export CARGO_INCREMENTAL=1 CARGO_PROFILE_RELEASE_LTO=false CARGO_PROFILE_RELEASE_CODEGEN_UNITS=256
build() {
    if ! cargo build --locked --release -p shoal-sim >build.log 2>&1; then
        cat build.log >&2
        exit 1
    fi
    cp "$CARGO_TARGET_DIR/release/shoal-sim" "$1"
}

build original
status=0
printf '%-20s %6s  %s\n' mutant seeds 'caught by'
for patch in "${patches[@]}"; do
    name=$(basename "$patch" .patch)
    git apply "$patch"
    build mutant
    git apply --reverse "$patch"

    ./mutant --seeds "0..$seeds" --until-failure >report || true
    read -r seed cause < <(sed -n 's/^seed \([0-9]*\) failed: /\1 /p' report | sort -n) || true
    if [[ -z $seed ]]; then
        printf '%-20s %6s  NOT CAUGHT\n' "$name" ">$seeds"
        status=1
    elif ! ./original --seeds "$seed" >/dev/null; then
        printf '%-20s %6s  seed %s FAILS WITHOUT THE PATCH TOO\n' "$name" - "$seed"
        status=1
    else
        printf '%-20s %6s  %s\n' "$name" $((seed + 1)) "$cause"
    fi
done
exit "$status"
