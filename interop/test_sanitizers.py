"""The C tests under AddressSanitizer. It watches the library's allocations and copies, but not its
other reads and writes: soak.py has valgrind for those."""

import os
import subprocess

from harness import ROOT, run
from test_c import flags

LEAK = """
#include <tchannel.h>
int main(void) {
  tchannel_call_t *call;
  for (int i = 0; i < 10; i++) tchannel_call_new("service", "endpoint", &call);
}
"""


def sanitized(source, folder):
    program, options = folder / "program", ["-g", "-fsanitize=address", "-pthread"]
    run("cc", *options, source, "-o", program, *flags("--cflags", "--libs"))
    environment = {**os.environ, "TCHANNEL_MALLOC": "system"}
    return subprocess.run(program, capture_output=True, text=True, env=environment)


def test_the_c_tests_are_clean(tmp_path):
    done = sanitized(ROOT / "bindings-c/tests/api.c", tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "all passed\n", "")


def test_the_sanitizer_sees_the_memory_of_the_library(tmp_path):
    (tmp_path / "leak.c").write_text(LEAK)
    done = sanitized(tmp_path / "leak.c", tmp_path)
    assert done.returncode != 0 and "detected memory leaks" in done.stderr
