//! A "workspace hack": a crate without code that unifies the features of shared dependencies.
//!
//! libtchannel, the Python module and the Node addon are built by separate runs of cargo. If one
//! feature of a shared dependency differed between them, each run would compile the engine and most
//! other crates again. All three depend on this crate, which asks for the union of those features.
//!
//! To see whether the three still agree, compare
//! `cargo tree -e normal,build -f '{p} {f}' -p PACKAGE`.
