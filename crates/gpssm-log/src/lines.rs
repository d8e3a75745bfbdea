//! From bytes to lines, whatever the encoding and the line ends.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Decoder, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The most bytes in a line.
pub(crate) const LONGEST_LINE: usize = 1 << 20;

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
    after_return: bool,
    /// Whether the source has ended, so that the last line given had no end of its own.
    pub(crate) has_ended: bool,
}

impl Lines {
    pub(crate) fn new(mut source: impl Read + Send + 'static) -> io::Result<Self> {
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
        Ok(Self { source, number: 0, after_return: false, has_ended: false })
    }

    /// Appends the next line to `line`, without its end. Returns `false` when there is none.
    pub(crate) fn read_into(&mut self, line: &mut Vec<u8>) -> io::Result<bool> {
        let start = line.len();
        self.number += 1;
        loop {
            let bytes = match self.source.fill_buf() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            let Some(&first) = bytes.first() else {
                // Old DOS programs end a file with Ctrl-Z, and a power cut with zeros.
                while line.pop_if(|last| matches!(*last, 0x1A | 0)).is_some() {}
                self.has_ended = true;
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
