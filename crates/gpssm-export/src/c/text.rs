//! Numbers and names as C writes them.

use gpssm_model::internal::{Parts, Variable};

/// A constant in the precision that the code is built for. It survives the round trip exactly.
pub(super) fn number(value: f64) -> String {
    match value {
        _ if value.is_nan() => "R(NAN)".into(),
        _ if value.is_infinite() => format!("R({}INFINITY)", if value < 0.0 { "-" } else { "" }),
        _ => format!("R({value:?})"),
    }
}

/// An array of constants. C has no empty one, so that has a zero.
pub(super) fn table(name: &str, values: impl IntoIterator<Item = f64>) -> String {
    let mut values: Vec<String> = values.into_iter().map(number).collect();
    values.resize(values.len().max(1), number(0.0));
    let lines: String =
        values.chunks(4).map(|line| format!("    {},\n", line.join(", "))).collect();
    format!("static const real {name}[] = {{\n{lines}}};\n")
}

/// The same for whole numbers, after this `declaration`.
pub(super) fn integers(declaration: &str, values: impl IntoIterator<Item = isize>) -> String {
    let mut values: Vec<String> = values.into_iter().map(|value| value.to_string()).collect();
    values.resize(values.len().max(1), "0".into());
    format!("{declaration}[] = {{{}}};\n", values.join(", "))
}

/// A string whose every sign is escaped, so that it can hold no quote, comment or trigraph.
fn literal(text: &str) -> String {
    let byte = |byte: u8| match byte {
        _ if byte.is_ascii_alphanumeric() || b" _.-[]()".contains(&byte) => {
            char::from(byte).to_string()
        }
        _ => format!("\\{byte:03o}"),
    };
    format!("\"{}\"", text.bytes().map(byte).collect::<String>())
}

/// The lists of names, each ending in a null pointer.
pub(super) fn names(prefix: &str, parts: &Parts) -> String {
    let list = |(kind, variables): (&str, &Vec<Variable>)| {
        let names: String =
            variables.iter().map(|variable| literal(&variable.name) + ", ").collect();
        format!("const char *const {prefix}{kind}_names[] = {{{names}0}};\n")
    };
    [("state", &parts.states), ("input", &parts.inputs), ("output", &parts.outputs)]
        .map(list)
        .concat()
}
