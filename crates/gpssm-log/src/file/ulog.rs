//! The topics of a PX4 ULog, as signals named `topic.field`.
//!
//! The crate reads the definitions and lays each topic's fields out. It is handed one record at a time, since it
//! would stop for good at a damaged one.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use px4_ulog::stream_parser::model::{FlattenedField, FlattenedFieldType as Kind, FlattenedFormat};
use px4_ulog::stream_parser::{LittleEndianParser, LogParser};

use super::limits::guarded;
use crate::repairs::{Repair, Repairs};
use crate::signals::{Signal, Signals};
use crate::time::unit::TimeUnit;

const HEADER: usize = 16;
/// A whole record that marks a place where reading can start again.
const SYNC: [u8; 11] = [8, 0, b'S', 0x2F, 0x73, 0x13, 0x20, 0x25, 0x0C, 0xBB, 0x12];
/// The kinds of record that the format defines.
const KINDS: &[u8] = b"ABCDFILMOPQRS";

pub(super) fn is_one(bytes: &[u8]) -> bool {
    bytes.starts_with(b"ULog\x01\x12\x35")
}

/// Where each data record's content is, by its subscription.
type Records = BTreeMap<u16, Vec<Range<usize>>>;

pub(super) fn read(bytes: Vec<u8>) -> Result<Signals, String> {
    let (mut signals, bytes) = (Signals::default(), Rc::new(bytes));
    let parsed = guarded(|| {
        let mut parser = LogParser::default();
        let records = records(&bytes, &mut parser, &mut signals.repairs)?;
        Ok::<_, String>((records, parser.get_final_data_format()))
    });
    let (records, mut formats) = parsed.ok_or("the ULog's definitions are damaged")??;
    let mut topics = Vec::new();
    for (id, mut records) in records {
        let (count, found) = (records.len(), formats.get_message_description(id));
        // The padding at a record's end may be logged or not.
        let size = found.as_ref().map_or(0, |(format, ..)| usize::from(format.size()));
        records.retain(|record| found.is_some() && (size..size + 8).contains(&record.len()));
        signals.repairs.add(Repair::Damaged, count - records.len(), None);
        topics.extend(
            found
                .filter(|_| !records.is_empty())
                .map(|(format, instance, _)| (format.clone(), instance.value(), records)),
        );
    }
    topics.sort_by(|a, b| (&a.0.message_name, a.1).cmp(&(&b.0.message_name, b.1)));
    for (format, instance, records) in topics {
        add_topic(&mut signals, &format, instance, (&bytes, Rc::new(records)));
    }
    if signals.list.is_empty() {
        Err("the ULog ends before its first reading".into())
    } else {
        Ok(signals)
    }
}

/// Gives the definitions to the `parser`, and finds the data.
fn records(bytes: &[u8], parser: &mut LogParser, repairs: &mut Repairs) -> Result<Records, String> {
    let refused = |error| format!("the ULog cannot be read: {error}");
    parser.consume_bytes(&bytes[..HEADER.min(bytes.len())]).map_err(refused)?;
    // The oldest logs have no flags, which the crate expects.
    let no_flags = [&[40, 0, b'B'][..], &[0; 40]].concat();
    let flags = record(bytes, HEADER).filter(|&(kind, _)| kind == b'B');
    parser
        .consume_bytes(flags.map_or(&no_flags, |(_, end)| &bytes[HEADER..end]))
        .map_err(refused)?;
    // After a crash, more may be appended to a record that was cut short.
    let offsets = parser.appended_offsets().iter().map(|&offset| offset as usize);
    let mut ends: Vec<usize> = offsets.filter(|end| (HEADER..bytes.len()).contains(end)).collect();
    ends.push(bytes.len());
    let (mut records, mut at) = (Records::new(), flags.map_or(HEADER, |(_, end)| end));
    for section in ends.into_iter().map(|end| &bytes[..end]) {
        while at < section.len() {
            let Some((kind, end)) =
                record(section, at).filter(|&(kind, end)| is_sound(section, kind, end))
            else {
                let next = section[at + 1..].windows(SYNC.len()).position(|bytes| bytes == SYNC);
                let is_cut = next.is_none() && record(section, at).is_none();
                repairs.add(if is_cut { Repair::CutRow } else { Repair::Damaged }, 1, None);
                if next.is_none() && !is_cut {
                    repairs.remarks.push(format!(
                        "its last {} bytes are damaged, and were left out",
                        section.len() - at
                    ));
                }
                at = next.map_or(section.len(), |next| at + 1 + next);
                continue;
            };
            match (kind, &section[at + 3..end]) {
                (b'D', [low, high, ..]) => {
                    records.entry(u16::from_le_bytes([*low, *high])).or_default().push(at + 3..end)
                }
                (b'F', _) | (b'A', [_, _, _, ..]) => {
                    repairs.add(
                        Repair::Damaged,
                        usize::from(parser.consume_bytes(&section[at..end]).is_err()),
                        None,
                    );
                }
                _ => {}
            }
            at = end;
        }
    }
    Ok(records)
}

/// The kind and the end of the record that starts here, if it is all there.
fn record(bytes: &[u8], at: usize) -> Option<(u8, usize)> {
    let [low, high, kind] = *bytes.get(at..)?.first_chunk()?;
    Some((kind, at + 3 + usize::from(u16::from_le_bytes([low, high]))))
        .filter(|(_, end)| *end <= bytes.len())
}

/// A kind that a later version defines is skipped, if a known one follows it.
fn is_sound(bytes: &[u8], kind: u8, end: usize) -> bool {
    KINDS.contains(&kind)
        || kind.is_ascii_alphabetic() && bytes.get(end + 2).is_none_or(|next| KINDS.contains(next))
}

fn add_topic(
    signals: &mut Signals,
    format: &FlattenedFormat,
    instance: u8,
    (bytes, records): (&Rc<Vec<u8>>, Rc<Vec<Range<usize>>>),
) {
    let numbered = format!("{}_{instance}", format.message_name);
    let topic = if instance == 0 { &format.message_name } else { &numbered };
    let fields = || format.field_iter().filter(|field| field.field_type != Kind::Char);
    let clock = fields().position(|field| field.flattened_field_name == "timestamp");
    let clock = clock.map(|at| signals.list.len() + at);
    for FlattenedField { flattened_field_name: field, field_type, offset } in fields() {
        let (bytes, records, offset, parse) =
            (bytes.clone(), records.clone(), usize::from(*offset), parser(field_type));
        signals.list.push(Signal {
            name: format!("{topic}.{field}"),
            aliases: vec![format!("{numbered}.{field}")],
            clock,
            unit: field.starts_with("timestamp").then_some(TimeUnit::Microseconds),
            values: Box::new(move || {
                records.iter().map(|record| parse(&bytes[record.start + offset..])).collect()
            }),
        });
    }
}

fn parser(kind: &Kind) -> fn(&[u8]) -> f64 {
    match kind {
        Kind::Int8 => |bytes| i8::parse(bytes).into(),
        Kind::UInt8 | Kind::Bool | Kind::Char => |bytes| u8::parse(bytes).into(),
        Kind::Int16 => |bytes| i16::parse(bytes).into(),
        Kind::UInt16 => |bytes| u16::parse(bytes).into(),
        Kind::Int32 => |bytes| i32::parse(bytes).into(),
        Kind::UInt32 => |bytes| u32::parse(bytes).into(),
        Kind::Int64 => |bytes| i64::parse(bytes) as f64,
        Kind::UInt64 => |bytes| u64::parse(bytes) as f64,
        Kind::Float => |bytes| f32::parse(bytes).into(),
        Kind::Double => f64::parse,
    }
}
