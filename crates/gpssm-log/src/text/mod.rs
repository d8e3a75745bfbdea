//! Logs that are text. Each part uses only those before it: lines, cells, numbers, header, guess,
//! table, values, wide, shape, long.

pub(crate) mod cells;
pub(crate) mod guess;
pub(crate) mod header;
pub(crate) mod lines;
pub(crate) mod long;
mod numbers;
pub(crate) mod shape;
pub(crate) mod table;
pub(crate) mod values;
pub(crate) mod wide;
