"""libtchannel as a C program sees it."""

import re

from harness import BIN, ROOT, run

INSTALLED = ROOT / "build/c"
LIBRARY = INSTALLED / "lib/libtchannel.so"


def declarations():
    """Each function's return type, name and parameters."""
    header = re.sub(r"//.*", "", (INSTALLED / "include/tchannel.h").read_text())
    return re.findall(r"^(?!typedef)(\w[\w *]*?) ?(tchannel_\w+)\((.*?)\);", header, re.M | re.S)


def flags(*options):
    return run("pkg-config", *options, INSTALLED / "lib/pkgconfig/tchannel.pc").split()


def test_the_c_tests_pass():
    assert run(BIN / "bindings-c/tests/api") == "all passed\n"


def test_the_library_exports_the_header_and_nothing_else():
    exported = {
        line.split()[-1] for line in run("nm", "-D", "--defined-only", LIBRARY).splitlines()
    }
    assert exported == {name for _, name, _ in declarations()}
    assert "[libtchannel.so.1]" in run("readelf", "-d", LIBRARY)


def test_null_is_an_error_in_every_function(tmp_path):
    lines = []
    for result, name, parameters in declarations():
        zeroes = "" if parameters == "void" else ", ".join("0" for _ in parameters.split(","))
        if name == "tchannel_tracing_configure":
            # With a count of 0 it is an empty list.
            zeroes = "0, 1"
        if result == "tchannel_status_t":
            lines.append(f'if ({name}({zeroes}) != TCHANNEL_INVALID_ARGUMENT) puts("{name}");')
        else:
            lines.append(f"{name}({zeroes});")
    source = tmp_path / "null.c"
    source.write_text(f"#include <stdio.h>\n#include <tchannel.h>\nint main() {{{''.join(lines)}}}")
    # As C++, which checks that the header can be used from there.
    run("c++", "-x", "c++", source, "-o", tmp_path / "null", *flags("--cflags", "--libs"))
    assert run(tmp_path / "null") == ""


def test_the_static_library_links(tmp_path):
    libraries = [
        flag.replace("-ltchannel", "-l:libtchannel.a") for flag in flags("--static", "--libs")
    ]
    run(
        "cc",
        ROOT / "examples/c/greeter.c",
        "-o",
        tmp_path / "greeter",
        *flags("--cflags"),
        *libraries,
    )
    assert "libtchannel" not in run("readelf", "-d", tmp_path / "greeter")
    assert run(tmp_path / "greeter") == "Hello, Ada!\n"
