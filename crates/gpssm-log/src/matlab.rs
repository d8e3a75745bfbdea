//! The numeric variables of a MATLAB `.mat` file, as text with a column for each.

use std::fmt::Write;
use std::io::Read;

use flate2::read::ZlibDecoder;
use matrw::MatVariable;

use crate::error::shorten;
use crate::format::Format;
use crate::header::matches;
use crate::limits::{LARGEST, guarded, measure};

const HEADER: usize = 128;
const COMPRESSED: usize = 15;
const STRUCTURE: u32 = 2;
const CUT: &str = "the .mat file is damaged or cut short";

/// Reads a number in the file's byte order.
type Number = fn([u8; 4]) -> u32;

/// The data of the first element of `bytes`, and what follows it. A short one shares its tag's bytes.
fn part(bytes: &[u8], number: Number) -> Option<(&[u8], &[u8])> {
    let (tag, rest) = bytes.split_at_checked(8)?;
    let [kind, size] = tag.as_chunks().0.first_chunk()?.map(|field| number(field) as usize);
    match kind >> 16 {
        0 => Some((rest.get(..size)?, rest.get(size.next_multiple_of(8)..).unwrap_or_default())),
        size => Some((tag[4..].get(..size)?, rest)),
    }
}

#[derive(Default)]
struct Columns {
    names: Vec<String>,
    values: Vec<Vec<f64>>,
    /// Whether some variable is an object, such as a table.
    has_objects: bool,
}

/// Whether a file that starts with these four bytes may be one. Version 4 starts with a small number.
pub(crate) fn may_start(bytes: &[u8]) -> bool {
    matches!(bytes, b"MATL" | [0..=52, 0, 0, 0] | [0, 0, 3 | 4, _])
}

/// `None` if it is no such file.
pub(crate) fn as_text(bytes: &[u8], format: &Format) -> Result<Option<String>, String> {
    let mut columns = Columns::default();
    match bytes.get(HEADER - 4..HEADER).filter(|_| bytes.starts_with(b"MATL")) {
        Some(b"\0\x02IM" | b"\x02\0MI") => {
            return Err("it is a MATLAB 7.3 file, which gpssm cannot read; in MATLAB, save it again with save('log.mat', '-v7')".into());
        }
        Some([.., b'I', b'M']) => columns.read_level_5(bytes, u32::from_le_bytes)?,
        Some([.., b'M', b'I']) => columns.read_level_5(bytes, u32::from_be_bytes)?,
        _ if columns.read_level_4(bytes).is_none() => return Ok(None),
        _ => {}
    }
    columns.text(format).map(Some)
}

impl Columns {
    /// Each variable is read alone, so that one of an unknown kind does not hide the others.
    fn read_level_5(&mut self, bytes: &[u8], number: Number) -> Result<(), String> {
        let ((header, mut rest), mut room, mut elements) =
            (bytes.split_at(HEADER), LARGEST, Vec::new());
        while let [kind, size, ..] = rest.as_chunks::<4>().0 {
            let (is_compressed, size) =
                (number(*kind) as usize == COMPRESSED, number(*size) as usize);
            let element = rest.get(..8 + size).ok_or(CUT)?;
            if is_compressed {
                measure(ZlibDecoder::new(&element[8..]), &mut room)?;
            }
            elements.push((element, is_compressed));
            rest = &rest
                [rest.len().min(8 + if is_compressed { size } else { size.next_multiple_of(8) })..];
        }
        for (element, is_compressed) in elements {
            let mut expanded = Vec::new();
            if is_compressed {
                ZlibDecoder::new(&element[8..]).read_to_end(&mut expanded).map_err(|_| CUT)?;
            }
            let element = if is_compressed { &expanded } else { element };
            self.has_objects |= self.add_element(element, "", (header, number)).is_none();
        }
        Ok(())
    }

    /// The library fails on a whole structure if its field names are short, or one field is an object, so
    /// each field is given to it alone. A field has no name of its own, and goes by `path`.
    fn add_element(&mut self, element: &[u8], path: &str, file: (&[u8], Number)) -> Option<()> {
        let (header, number) = file;
        let (flags, rest) = part(part(element, number)?.0, number)?;
        let (sizes, rest) = part(rest, number)?;
        let (name, rest) = part(rest, number)?;
        let name = format!("{path}{}", String::from_utf8_lossy(name));
        if number(*flags.first_chunk()?) & 0xFF != STRUCTURE {
            // It knows only MATLAB's own opening words, which SciPy's differ from.
            let opening = format!("{:116}", "MATLAB 5.0 MAT-file, ");
            let alone = [opening.as_bytes(), &[0; 8], &header[124..], element].concat();
            let file = guarded(|| matrw::load_matfile_from_u8(&alone).ok())??;
            file.iter()
                .filter(|_| !name.is_empty())
                .for_each(|(_, variable)| self.add_variable(&name, variable));
            return Some(());
        }
        let is_single = sizes.as_chunks().0.iter().all(|&size| number(size) == 1);
        let (length, rest) = part(rest, number).filter(|_| is_single && name.len() < 1000)?;
        let (fields, mut rest) = part(rest, number)?;
        for field in fields.chunks((number(*length.first_chunk()?) as usize).max(1)) {
            let (field, after) = (field.split(|&byte| byte == 0).next()?, part(rest, number)?.1);
            let path = format!("{name}.{}", String::from_utf8_lossy(field));
            self.has_objects |=
                self.add_element(&rest[..rest.len() - after.len()], &path, file).is_none();
            rest = after;
        }
        Some(())
    }

    fn add_variable(&mut self, name: &str, variable: &MatVariable) {
        macro_rules! first_of {
            ($($kind:ty),*) => {
                variable.to_vec::<bool>().map(|values| values.into_iter().map(f64::from).collect())
                    $(.or_else(|| Some(variable.to_vec::<$kind>()?.into_iter().map(|value| value as f64).collect::<Vec<_>>())))*
            };
        }
        match variable {
            MatVariable::NumericArray(array) if !array.is_complex() => {
                let sizes: Vec<usize> =
                    variable.dim().into_iter().filter(|&size| size != 1).collect();
                let values = first_of!(f64, f32, i8, u8, i16, u16, i32, u32, i64, u64);
                if let Some(values) = values.filter(|_| matches!(sizes.len(), 1 | 2)) {
                    self.add_matrix(name, sizes[0], &values);
                }
            }
            MatVariable::NumericArray(_) => {}
            _ => self.has_objects = true,
        }
    }

    /// Each variable is five numbers, a name and its values. No kept crate reads this version.
    fn read_level_4(&mut self, mut rest: &[u8]) -> Option<()> {
        while !rest.is_empty() {
            let fields: &[[u8; 4]; 5] = rest.as_chunks().0.first_chunk()?;
            let is_big = u32::from_le_bytes(fields[0]) > 52;
            let [kind, rows, count, is_complex, name] = fields
                .map(if is_big { u32::from_be_bytes } else { u32::from_le_bytes })
                .map(|field| field as usize);
            let (name, after) = rest[20..].split_at_checked(name)?;
            let name =
                std::str::from_utf8(name.strip_suffix(&[0])?).ok().filter(|_| is_complex < 2)?;
            let width = *[8, 4, 4, 2, 2, 1].get(kind % 1000 / 10)?;
            let (data, after) = after
                .split_at_checked(rows.checked_mul(count)?.checked_mul(width << is_complex)?)?;
            let value = |bytes: &[u8]| {
                let add = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
                let bits = if is_big {
                    bytes.iter().fold(0, add)
                } else {
                    bytes.iter().rev().fold(0, add)
                };
                match kind % 1000 / 10 {
                    0 => f64::from_bits(bits),
                    1 => f32::from_bits(bits as u32).into(),
                    2 => (bits as i32).into(),
                    3 => (bits as i16).into(),
                    _ => bits as f64,
                }
            };
            if kind.is_multiple_of(10) && is_complex == 0 && rows * count > 1 {
                self.add_matrix(name, rows, &data.chunks(width).map(value).collect::<Vec<_>>());
            }
            rest = after;
        }
        Some(())
    }

    /// Time runs along the longer side. The signals of a matrix `u` are `u1`, `u2` and so on.
    fn add_matrix(&mut self, name: &str, rows: usize, values: &[f64]) {
        let Some(columns) = values.len().checked_div(rows) else { return };
        let (count, joint) = (
            rows.min(columns),
            if name.ends_with(|c: char| c.is_ascii_digit()) { "_" } else { "" },
        );
        for signal in 0..count {
            self.names.push(if count == 1 {
                name.into()
            } else {
                format!("{name}{joint}{}", signal + 1)
            });
            self.values.push(match rows >= columns {
                true => values[signal * rows..][..rows].to_vec(),
                false => values[signal..].iter().copied().step_by(rows).collect(),
            });
        }
    }

    /// A field of a structure also goes by its own name, if nothing else does.
    fn find(&self, name: &str) -> Result<usize, String> {
        let whole: Vec<&str> = self.names.iter().map(String::as_str).collect();
        let short: Vec<&str> =
            whole.iter().map(|name| name.rsplit('.').next().unwrap_or(name)).collect();
        if let Some(place) =
            name.parse::<usize>().ok().filter(|place| (1..=whole.len()).contains(place))
        {
            return Ok(place - 1);
        }
        let found = Some(matches(name, &whole))
            .filter(|found| !found.is_empty())
            .unwrap_or_else(|| matches(name, &short));
        let listed = |places: &[usize]| {
            places.iter().take(40).map(|&at| shorten(whole[at])).collect::<Vec<_>>().join(", ")
        };
        let hint = if self.has_objects {
            "; tables, time series and other objects are not read, so save their columns as plain arrays"
        } else {
            ""
        };
        match found[..] {
            [only] => Ok(only),
            [] => Err(format!(
                "no numeric variable is named `{name}`; the columns are: {}{hint}",
                listed(&(0..whole.len()).collect::<Vec<_>>())
            )),
            _ => Err(format!("`{name}` could be any of {}", listed(&found))),
        }
    }

    /// The wanted columns, in the order of [`Format::names`] and with no header.
    fn text(&self, format: &Format) -> Result<String, String> {
        let names = format.names();
        let places: Vec<usize> =
            names.iter().map(|name| self.find(name)).collect::<Result<_, _>>()?;
        let size = |at: usize| format!("`{}` has {} values", self.names[at], self.values[at].len());
        let rows = self.values[places[0]].len();
        if let Some(&other) = places.iter().find(|&&at| self.values[at].len() != rows) {
            return Err(format!("{}, but {}", size(places[0]), size(other)));
        }
        if let Some(twice) = (0..places.len()).find(|&i| places[..i].contains(&places[i])) {
            return Err(format!("`{}` is chosen twice", self.names[places[twice]]));
        }
        let mut text = String::new();
        for row in 0..rows {
            for (index, &at) in places.iter().enumerate() {
                let _ = write!(
                    text,
                    "{:e}{}",
                    self.values[at][row],
                    if index + 1 < places.len() { '\t' } else { '\n' }
                );
            }
        }
        Ok(text)
    }
}
