//! No code. libtchannel, the Python module and the Node addon are built by separate runs of cargo,
//! and one feature that differs would have each compile the engine and most other crates again.
//!
//! `cargo tree -e normal,build -f '{p} {f}' -p PACKAGE` shows whether they still agree.
