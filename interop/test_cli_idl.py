"""What `tchannel call` says about an IDL file that it cannot use."""

import subprocess

from mesh import TCHANNEL, free_port


def test_an_idl_without_methods_is_named_as_the_cause(tmp_path):
    (tmp_path / "empty.thrift").write_text("")
    call = [TCHANNEL, "call", "-p", f"127.0.0.1:{free_port()}", "-t", tmp_path / "empty.thrift"]
    done = subprocess.run([*call, "echo", "Echo::echo", "{}"], capture_output=True, text=True)
    assert done.returncode == 125 and "the IDL declares no method" in done.stderr
