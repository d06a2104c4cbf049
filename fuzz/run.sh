#!/usr/bin/env bash
# Fuzzes the targets that are named, or all, for SECONDS_EACH seconds each and JOBS at a time.
# Logs, corpora and failing inputs stay in build/fuzz. To replay one:
#   FUZZ_TARGET=idl build/fuzz/fuzz build/fuzz/idl-crash-...
set -euo pipefail
cd "$(dirname "$0")/.."
out=$PWD/build/fuzz
[ $# -gt 0 ] || set -- connection tchannel ttheader binary compact idl http sw

# What cargo-fuzz passes, less the sanitizer: the engine has no unsafe code, so stable Rust will do.
flags="--cfg fuzzing -Cdebug-assertions -Cpasses=sancov-module"
for option in level=4 inline-8bit-counters pc-table trace-compares; do
  flags+=" -Cllvm-args=-sanitizer-coverage-$option"
done
host=$(rustc -vV | sed -n 's/^host: //p')
RUSTFLAGS=$flags CARGO_PROFILE_RELEASE_LTO=off cargo build --release --locked \
  -p tchannel-fuzz --features libfuzzer --target "$host" --target-dir "$out/target"
install "$out/target/$host/release/fuzz" "$out/"

one() {
  if FUZZ_TARGET=$1 FUZZ_CORPUS=$1 ./fuzz "$1" -max_total_time="${SECONDS_EACH:-600}" -max_len=4096 \
    -timeout=10 -malloc_limit_mb=128 -artifact_prefix="$1-" >"$1.log" 2>&1; then
    echo "$1: $(tail -n 1 "$1.log")"
  else
    grep -A 3 -E 'panicked|ERROR' "$1.log"
    echo "$1 failed: see $PWD/$1.log"
    return 1
  fi
}
export -f one
cd "$out"
printf '%s\n' "$@" | xargs -P "${JOBS:-2}" -I {} bash -c 'one {}'
