"""What has been released stays. `make api` records what is added."""

import os
import subprocess

import pytest
from surface import HERE, ROOT, SURFACES, c_functions

UPDATE = "UPDATE_API" in os.environ
ABI = HERE / "libtchannel.abi"


@pytest.mark.parametrize("name", SURFACES)
def test_the_surface_is_the_recorded_one(name):
    snapshot, lines = HERE / f"{name}.txt", set(SURFACES[name]())
    recorded = set(snapshot.read_text().splitlines())
    assert sorted(recorded - lines) == [], "these are gone or changed, which breaks programs"
    if UPDATE:
        snapshot.write_text("".join(f"{line}\n" for line in sorted(lines)))
    else:
        assert sorted(lines - recorded) == [], "these are new: if that is meant, run `make api`"


def abigail(tool, *arguments, cwd):
    unpacked = ROOT / "build/debian/usr"
    libraries = ":".join(map(str, [*unpacked.glob("lib/*"), *unpacked.glob("lib/*/libabigail")]))
    path = f"{os.environ['PATH']}:{unpacked / 'bin'}"
    environment = {**os.environ, "PATH": path, "LD_LIBRARY_PATH": libraries}
    return subprocess.run(
        [tool, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )


def compare(header, folder):
    """The library's debugging information has Rust's types, so empty C functions stand in."""
    (folder / "tchannel.h").write_text(header)
    functions = "".join(f"{function} {{}}\n" for function in c_functions())
    (folder / "empty.c").write_text(f'#include "tchannel.h"\n{functions}')
    flags = "-w", "-g", "-shared", "-fPIC", "-Wl,-soname,libtchannel.so.1"
    subprocess.run(["cc", *flags, "empty.c", "-o", "empty.so"], cwd=folder, check=True)
    return abigail("abidiff", "--no-added-syms", "--no-architecture", ABI, "empty.so", cwd=folder)


def test_the_c_abi_is_compatible(tmp_path):
    header = (ROOT / "bindings-c/include/tchannel.h").read_text()
    broken = compare(header.replace("uint16_t port;", "uint64_t first, port;"), tmp_path)
    assert broken.returncode & 4 and "tchannel_event_t" in broken.stdout, broken.stderr
    actual = compare(header, tmp_path)
    assert actual.returncode == 0, actual.stdout + actual.stderr
    if UPDATE:
        flags = (
            "--no-corpus-path",
            "--no-comp-dir-path",
            "--no-show-locs",
            "--type-id-style",
            "hash",
        )
        ABI.write_text(abigail("abidw", *flags, "empty.so", cwd=tmp_path).stdout)
