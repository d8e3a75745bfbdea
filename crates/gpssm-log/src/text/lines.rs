//! From bytes to lines, whatever the encoding and the line ends.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Decoder, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::Fault;

/// The most bytes in a line.
const LONGEST_LINE: usize = 1 << 20;

/// The first bytes, by which text is told from other files.
const SAMPLE: usize = 4096;

/// Text has few control characters, apart from the zeros that a power cut may leave at its end. Any
/// bytes can be read as `wide` characters, but a log's are mostly ASCII.
fn is_binary(start: &str, is_wide: bool) -> bool {
    let (text, size) = (start.trim_end_matches('\0'), start.chars().count());
    let odd = text
        .chars()
        .filter(|c| c.is_ascii_control() && !matches!(c, '\t'..='\r' | '\x1a' | '\x1b'))
        .count();
    let is_foreign =
        is_wide && size > 200 && 4 * text.chars().filter(char::is_ascii).count() < size;
    odd > 1 + size / 100 || is_foreign || text.starts_with("%PDF-") || text.is_empty() && size > 0
}

/// Lines as bytes: UTF-8 if the source was UTF-16, and the source's own otherwise. A line is given as
/// soon as its end arrives, so a live stream is never read ahead of.
pub(crate) struct Lines {
    source: Box<dyn BufRead + Send>,
    /// The number of the last line given, from 1.
    pub(crate) number: usize,
    /// Whether it is known to have a header, so that a name such as `1` is no column's number.
    pub(crate) is_headed: bool,
    after_return: bool,
    /// The number of a last line that has no end of its own.
    unended: Option<usize>,
    /// The lines from the first on, which can be given again, and whether more are added to them.
    kept: Vec<Vec<u8>>,
    is_keeping: bool,
}

impl Lines {
    pub(crate) fn new(source: impl Read + Send + 'static) -> Result<Self, Fault> {
        Self::decoded(source).map_err(|error| Fault::whole(format!("cannot read it: {error}")))
    }

    fn decoded(mut source: impl Read + Send + 'static) -> io::Result<Self> {
        // As much as has arrived, but no less than a byte-order mark.
        let (mut start, mut size) = (vec![0; SAMPLE], 0);
        for _ in 0..2 {
            size += source.read(&mut start[size..])?;
            if size > 4 {
                break;
            }
        }
        start.truncate(size);
        let refuse = |kind: &str| {
            Err(io::Error::other(format!("it is {kind}; save it as CSV text, .xlsx or .mat")))
        };
        let wide = match start[..] {
            [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => return refuse("in UTF-32"),
            [0xD0, 0xCF, 0x11, 0xE0, ..] => {
                return refuse("a binary spreadsheet, old or encrypted");
            }
            [0x89, b'H', b'D', b'F', ..] => return refuse("an HDF5 file"),
            [b'P', b'A', b'R', b'1', 0x15, ..] => return refuse("a Parquet file"),
            [0x89, b'M', b'C', b'A', b'P', ..] | [b'#', b'R', b'O', b'S', b'B', b'A', b'G', ..] => {
                return refuse("a ROS bag");
            }
            _ if start.starts_with(b"# Created by Octave") => {
                return refuse("in Octave's own format, which `save -v7` avoids");
            }
            [0xFF, 0xFE, ..] | [1..=255, 0, ..] => Some(UTF_16LE),
            [0xFE, 0xFF, ..] | [0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        };
        if is_binary(&wide.unwrap_or(WINDOWS_1252).decode(&start).0, wide.is_some()) {
            return refuse("a binary file, of no kind that gpssm reads");
        }
        let start = start.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(&start).to_vec();
        let bytes = BufReader::new(io::Cursor::new(start).chain(source));
        let source: Box<dyn BufRead + Send> = match wide {
            Some(encoding) => {
                Box::new(BufReader::new(Narrowed { bytes, decoder: encoding.new_decoder() }))
            }
            None => Box::new(bytes),
        };
        let (number, after_return, unended, kept) = Default::default();
        Ok(Self { source, number, after_return, unended, kept, is_keeping: true, is_headed: false })
    }

    /// The next line given is the one after this one. It works until [`release`](Self::release).
    pub(crate) fn rewind(&mut self, number: usize) {
        self.number = number;
    }

    /// Keeps no more lines, so that memory stays bounded.
    pub(crate) fn release(&mut self) {
        self.is_keeping = false;
    }

    /// Whether the last line given may have been cut short.
    pub(crate) fn is_unended(&self) -> bool {
        self.unended == Some(self.number)
    }

    /// Appends the next line to `line`, without its end. Returns `false` when there is none.
    pub(crate) fn read_into(&mut self, line: &mut Vec<u8>) -> Result<bool, Fault> {
        let (start, index) = (line.len(), self.number);
        self.number += 1;
        if let Some(kept) = self.kept.get(index) {
            line.extend(kept);
            return Ok(true);
        }
        let has_line =
            self.fetch(line).map_err(|error| Fault::at(self.number, error.to_string()))?;
        if has_line && self.is_keeping && index == self.kept.len() {
            self.kept.push(line[start..].to_vec());
        }
        Ok(has_line)
    }

    /// The next line, which will be given again.
    pub(crate) fn peek(&mut self) -> Result<Vec<u8>, Fault> {
        let mut line = Vec::new();
        self.read_into(&mut line)?;
        self.number -= 1;
        Ok(line)
    }

    fn fetch(&mut self, line: &mut Vec<u8>) -> io::Result<bool> {
        let start = line.len();
        loop {
            let bytes = match self.source.fill_buf() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            let Some(&first) = bytes.first() else {
                // Old DOS programs end a file with Ctrl-Z, and a power cut with zeros.
                while line.pop_if(|last| matches!(*last, 0x1A | 0)).is_some() {}
                self.unended.get_or_insert(self.number);
                return Ok(line.len() > start);
            };
            if std::mem::take(&mut self.after_return) && first == b'\n' {
                self.source.consume(1);
                continue;
            }
            let end = bytes.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let taken = end.unwrap_or(bytes.len());
            line.extend_from_slice(&bytes[..taken]);
            self.after_return = bytes.get(taken) == Some(&b'\r');
            self.source.consume(taken + usize::from(end.is_some()));
            if line.len() > LONGEST_LINE {
                return Err(io::Error::other(format!(
                    "a line may have at most {LONGEST_LINE} bytes"
                )));
            }
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// UTF-16 read as UTF-8.
struct Narrowed<R> {
    bytes: R,
    decoder: Decoder,
}

impl<R: BufRead> Read for Narrowed<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let bytes = self.bytes.fill_buf()?;
            if bytes.is_empty() {
                return Ok(0);
            }
            let (_, read, written, _) = self.decoder.decode_to_utf8(bytes, out, false);
            self.bytes.consume(read);
            if written > 0 {
                return Ok(written);
            }
        }
    }
}
