//! From MATLAB's variables to signals.

use std::rc::Rc;

use super::matlab::{Fields, Value};
use crate::signals::{Signal, Signals};

pub(super) fn signals(variables: Fields) -> Signals {
    let mut signals = Signals::default();
    variables.into_iter().for_each(|(name, value)| add(&mut signals, name, value));
    signals
}

fn take(fields: &mut Fields, name: &str) -> Option<Value> {
    fields.iter().position(|(own, _)| own == name).map(|at| fields.remove(at).1)
}

fn add(signals: &mut Signals, name: String, value: Value) {
    match value {
        Value::Numbers(sizes, values) => add_array(signals, &[name], (sizes, values), None),
        Value::Text(_) => signals.unread.push((name, "text")),
        Value::Unread(what) => signals.unread.push((name, what)),
        Value::Structures(mut elements) if elements.len() == 1 => {
            let mut fields = elements.remove(0);
            add_simulink(signals, &name, &mut fields);
            fields
                .into_iter()
                .for_each(|(field, value)| add(signals, format!("{name}.{field}"), value));
        }
        Value::Structures(mut elements) => {
            // Where each element is one sample, a field is a signal.
            let fields: Vec<String> =
                elements.iter().take(1).flatten().map(|(field, _)| field.clone()).collect();
            for field in fields {
                let values: Vec<Value> =
                    elements.iter_mut().filter_map(|fields| take(fields, &field)).collect();
                let sample = |value: &Value| match value {
                    Value::Numbers(_, values) if values.len() <= 1 => {
                        Some(values.first().copied().unwrap_or(f64::NAN))
                    }
                    _ => None,
                };
                match values.iter().map(sample).collect::<Option<Vec<f64>>>() {
                    Some(samples) => add_array(
                        signals,
                        &[format!("{name}.{field}")],
                        (vec![samples.len()], samples),
                        None,
                    ),
                    None => (1..)
                        .zip(values)
                        .for_each(|(k, value)| add(signals, format!("{name}({k}).{field}"), value)),
                }
            }
        }
    }
}

/// Takes `time` and `signals` from a structure that Simulink logged. Each signal goes by its label, or by the
/// structure's name if it is the only one.
fn add_simulink(signals: &mut Signals, name: &str, fields: &mut Fields) {
    let has_values = |fields: &Fields| fields.iter().any(|(field, _)| field == "values");
    let is_logged = |(field, value): &(String, Value)| {
        field == "signals" && matches!(value, Value::Structures(all) if all.iter().all(has_values))
    };
    let logged = fields.iter().any(is_logged).then(|| take(fields, "signals"));
    let Some(Value::Structures(logged)) = logged.flatten() else { return };
    let mut clock = None;
    if let Some(Value::Numbers(_, times)) = take(fields, "time")
        .filter(|time| matches!(time, Value::Numbers(_, times) if times.len() > 1))
    {
        clock = Some((signals.list.len(), times.len()));
        add_array(signals, &[format!("{name}.time")], (vec![times.len()], times), clock);
    }
    let is_alone = logged.len() == 1;
    for (k, mut fields) in (1..).zip(logged) {
        let mut names = Vec::new();
        if let Some(Value::Text(label)) = take(&mut fields, "label") {
            let label = label.trim_matches(['<', '>', ' ']);
            names.extend(
                [format!("{name}.{label}"), label.to_owned()]
                    .into_iter()
                    .filter(|_| !label.is_empty()),
            );
        }
        names.extend(
            [name.to_owned(), format!("{name}.signals.values")].into_iter().filter(|_| is_alone),
        );
        names.push(format!("{name}.signals({k}).values"));
        match take(&mut fields, "values") {
            Some(Value::Numbers(sizes, values)) => {
                add_array(signals, &names, (sizes, values), clock)
            }
            other => other.into_iter().for_each(|value| add(signals, names[0].clone(), value)),
        }
    }
}

/// Time runs along the first or the last side: whichever is as long as the `clock`, or else the longer. The signals
/// of a matrix `u` are `u1`, `u2` and so on.
fn add_array(
    signals: &mut Signals,
    names: &[String],
    (mut sizes, values): (Vec<usize>, Vec<f64>),
    clock: Option<(usize, usize)>,
) {
    sizes.retain(|&size| size != 1);
    let (Some(&first), Some(&last), 2..) = (sizes.first(), sizes.last(), values.len()) else {
        return signals
            .unread
            .push((names[0].clone(), if values.is_empty() { "empty" } else { "a single number" }));
    };
    let is_first = clock.map_or(first >= last, |(_, rows)| first == rows);
    let rows = if is_first { first } else { last };
    let (count, values) = (values.len() / rows, Rc::new(values));
    for signal in 0..count {
        let numbered = |name: &String| match (count, name.ends_with(|c: char| c.is_ascii_digit())) {
            (1, _) => name.clone(),
            (_, true) => format!("{name}_{}", signal + 1),
            (_, false) => format!("{name}{}", signal + 1),
        };
        let (values, (start, stride)) =
            (values.clone(), if is_first { (signal * rows, 1) } else { (signal, count) });
        signals.list.push(Signal {
            name: numbered(&names[0]),
            aliases: names[1..].iter().map(numbered).collect(),
            clock: clock.map(|(clock, _)| clock),
            unit: None,
            values: Box::new(move || {
                values[start..].iter().copied().step_by(stride).take(rows).collect()
            }),
        });
    }
}
