//! Tests of the libraries through their public API. They are one binary, because linking is slow.
#![cfg(test)]

mod answers;
mod backends;
mod constants;
mod constraints;
mod controller;
mod equations;
mod faults;
mod filter;
mod identification;
mod lag;
mod learning;
mod limits;
mod linalg;
mod model_file;
mod module;
mod operators;
mod planner;
mod robots;
mod runner;
mod selection;
mod short_forecasts;
mod streams;
mod support;
