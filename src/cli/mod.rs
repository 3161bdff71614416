//! The command line: parse, call, print.

mod plan;
