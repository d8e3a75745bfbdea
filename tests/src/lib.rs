//! Tests of the libraries through their public API. They are one binary, because linking is slow.
#![cfg(test)]

mod equations;
mod filter;
mod learning;
mod linalg;
mod model_file;
mod streams;
mod support;
