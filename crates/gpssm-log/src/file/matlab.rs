//! The variables of a MATLAB `.mat` file, of versions 4 to 7.
//!
//! No kept crate reads version 4, the big-endian order or arrays of structures, and each fails on the whole file
//! if one variable is an object.

use std::io::Read;

use flate2::read::ZlibDecoder;

use super::limits::{LARGEST, measure};

pub(super) const HEADER: usize = 128;
/// The kind of an element that is compressed.
const COMPRESSED: usize = 15;
/// Structures may lie this deep within each other.
const DEEPEST: usize = 32;
const CUT: &str = "the .mat file is damaged or cut short";
const COMPLEX: &str = "complex; save its real and imaginary parts as arrays of their own";
const OBJECT: &str = "an object, such as a table, a time series or a Dataset; save its columns as plain arrays, or have Simulink log a structure with time";

pub(super) type Fields = Vec<(String, Value)>;

pub(super) enum Value {
    /// Its sizes, and its entries with the first index running fastest.
    Numbers(Vec<usize>, Vec<f64>),
    Text(String),
    /// The fields of each element.
    Structures(Vec<Fields>),
    /// What it is.
    Unread(&'static str),
}

/// The version and the byte order that end a header of version 5 or later.
fn version(bytes: &[u8]) -> Option<(u8, Order)> {
    match *bytes.get(HEADER - 4..HEADER)? {
        [0, version @ 1..=2, b'I', b'M'] => Some((version, Order { is_big: false })),
        [version @ 1..=2, 0, b'M', b'I'] => Some((version, Order { is_big: true })),
        _ => None,
    }
}

/// Whether a file that starts so may be one. The opening words are free, and version 4 starts with a small number.
pub(super) fn may_start(bytes: &[u8]) -> bool {
    version(bytes).is_some()
        || matches!(
            bytes,
            [b'M', b'A', b'T', b'L', ..] | [0..=52, 0, 0, 0, ..] | [0, 0, 3 | 4, _, ..]
        )
}

/// `None` if it is no such file.
pub(super) fn read(bytes: &[u8]) -> Result<Option<Fields>, String> {
    match version(bytes) {
        Some((1, order)) => order.level_5(&bytes[HEADER..]).map(Some),
        Some(_) => Err("it is a MATLAB 7.3 file, which gpssm cannot read; in MATLAB, save it again with save('log.mat', '-v7')".into()),
        None => Ok(level_4(bytes)),
    }
}

#[derive(Clone, Copy)]
struct Order {
    is_big: bool,
}

/// An element's kind and data, and what follows it.
type Element<'a> = (usize, &'a [u8], &'a [u8]);

impl Order {
    fn bits(self, bytes: &[u8]) -> u64 {
        let add = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.is_big { bytes.iter().fold(0, add) } else { bytes.iter().rev().fold(0, add) }
    }

    /// The numbers in `data`, which is of this kind of element.
    fn numbers(self, kind: usize, data: &[u8]) -> Option<Vec<f64>> {
        let (width, value): (usize, fn(u64) -> f64) = match kind {
            1 => (1, |bits| (bits as i8).into()),
            3 => (2, |bits| (bits as i16).into()),
            5 => (4, |bits| (bits as i32).into()),
            12 => (8, |bits| bits as i64 as f64),
            2 => (1, |bits| bits as f64),
            4 | 17 => (2, |bits| bits as f64),
            6 | 18 => (4, |bits| bits as f64),
            13 => (8, |bits| bits as f64),
            7 => (4, |bits| f32::from_bits(bits as u32).into()),
            9 => (8, f64::from_bits),
            _ => return None,
        };
        Some(data.chunks_exact(width).map(|bytes| value(self.bits(bytes))).collect())
    }

    /// The first element of `bytes`. A short one shares its tag's bytes, and only a compressed one has no padding.
    fn element(self, bytes: &[u8]) -> Option<Element<'_>> {
        let (tag, rest) = bytes.split_at_checked(8)?;
        let [kind, size] = [&tag[..4], &tag[4..]].map(|field| self.bits(field) as usize);
        let padded = if kind == COMPRESSED { size } else { size.next_multiple_of(8) };
        match kind >> 16 {
            0 => Some((kind, rest.get(..size)?, rest.get(padded..).unwrap_or_default())),
            size => Some((kind & 0xFFFF, tag[4..].get(..size)?, rest)),
        }
    }

    fn level_5(self, mut rest: &[u8]) -> Result<Fields, String> {
        let (mut room, mut elements, mut variables) = (LARGEST, Vec::new(), Vec::new());
        while rest.len() >= 8 {
            let (kind, data, after) = self.element(rest).ok_or(CUT)?;
            if kind == COMPRESSED {
                measure(ZlibDecoder::new(data), &mut room)?;
            }
            elements.push((kind, data));
            rest = after;
        }
        for (kind, mut data) in elements {
            let mut expanded = Vec::new();
            if kind == COMPRESSED {
                ZlibDecoder::new(data).read_to_end(&mut expanded).map_err(|_| CUT)?;
                data = self.element(&expanded).ok_or(CUT)?.1;
            }
            // The data of objects follows the variables, with no name.
            variables
                .extend(Some(self.array(data, 0).ok_or(CUT)?).filter(|(name, _)| !name.is_empty()));
        }
        Ok(variables)
    }

    /// An array's name and value. That in a field has no name of its own.
    fn array(self, data: &[u8], depth: usize) -> Option<(String, Value)> {
        if data.is_empty() {
            return Some((String::new(), Value::Numbers(vec![0, 0], Vec::new())));
        }
        let (_, flags, rest) = self.element(data)?;
        let flags = self.bits(flags.get(..4)?);
        let (class, is_complex) = (flags & 0xFF, flags & 0x800 != 0);
        // An opaque object has no sizes.
        let (kind, sizes, rest) =
            if class == 17 { (5, &[][..], rest) } else { self.element(rest)? };
        let sizes: Vec<usize> =
            self.numbers(kind, sizes)?.into_iter().map(|size| size as usize).collect();
        let count = sizes.iter().fold(1, |count: usize, &size| count.saturating_mul(size));
        let (_, name, rest) = self.element(rest)?;
        let value = match class {
            1 => Value::Unread("a cell array; save its columns as plain arrays"),
            2 if depth < DEEPEST => self.structures(count, rest, depth)?,
            4 => self.text(rest),
            5 => Value::Unread("sparse; save it as full(…)"),
            6..=15 if is_complex => Value::Unread(COMPLEX),
            6..=15 if count == 0 => Value::Numbers(sizes, Vec::new()),
            6..=15 => {
                let (kind, data, _) = self.element(rest)?;
                Value::Numbers(
                    sizes,
                    self.numbers(kind, data).filter(|values| values.len() == count)?,
                )
            }
            _ => Value::Unread(OBJECT),
        };
        Some((String::from_utf8_lossy(name).into_owned(), value))
    }

    fn text(self, bytes: &[u8]) -> Value {
        let (kind, data, _) = self.element(bytes).unwrap_or_default();
        Value::Text(match self.numbers(kind, data) {
            Some(codes) => {
                codes.into_iter().filter_map(|code| char::from_u32(code as u32)).collect()
            }
            None => String::from_utf8_lossy(data).into_owned(),
        })
    }

    fn structures(self, count: usize, bytes: &[u8], depth: usize) -> Option<Value> {
        let (_, length, rest) = self.element(bytes)?;
        let (_, names, mut rest) = self.element(rest)?;
        let names = names.chunks((self.bits(length) as usize).max(1));
        let mut elements = Vec::new();
        for _ in 0..if names.len() == 0 { 0 } else { count } {
            let mut fields = Vec::new();
            for name in names.clone() {
                let (_, data, after) = self.element(rest)?;
                let name = String::from_utf8_lossy(name.split(|&byte| byte == 0).next()?);
                fields.push((name.into_owned(), self.array(data, depth + 1)?.1));
                rest = after;
            }
            elements.push(fields);
        }
        Some(Value::Structures(elements))
    }
}

/// Each variable is five numbers, a name and its values.
fn level_4(mut rest: &[u8]) -> Option<Fields> {
    let mut variables = Vec::new();
    while !rest.is_empty() {
        let fields: &[[u8; 4]; 5] = rest.as_chunks().0.first_chunk()?;
        let order = Order { is_big: u32::from_le_bytes(fields[0]) > 52 };
        let [kind, rows, columns, is_complex, name] =
            fields.map(|field| order.bits(&field) as usize);
        let (name, after) = rest[20..].split_at_checked(name)?;
        let name = std::str::from_utf8(name.strip_suffix(&[0])?).ok().filter(|_| is_complex < 2)?;
        // The width of each precision, and the kind of element that version 5 has for it.
        let (width, element) =
            *[(8, 9), (4, 7), (4, 5), (2, 3), (2, 4), (1, 2)].get(kind % 1000 / 10)?;
        let (data, after) =
            after.split_at_checked(rows.checked_mul(columns)?.checked_mul(width << is_complex)?)?;
        variables.push((
            name.to_owned(),
            match (kind % 10, is_complex) {
                (0, 0) => Value::Numbers(vec![rows, columns], order.numbers(element, data)?),
                (0, _) => Value::Unread(COMPLEX),
                (1, _) => Value::Text(String::new()),
                _ => Value::Unread("sparse; save it as full(…)"),
            },
        ));
        rest = after;
    }
    Some(variables)
}
