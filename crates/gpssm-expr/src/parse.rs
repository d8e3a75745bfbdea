//! From text to expressions.
//!
//! ```text
//! sum     = product (("+" | "-") product)*
//! product = signed (("*" | "/") signed)*
//! signed  = ("+" | "-") signed | atom (("^" | "**") signed)?
//! atom    = number | name | name "(" sum ("," sum)* ")" | "(" sum ")"
//! ```
//!
//! Any text is a name between backticks. Within it, two backticks stand for one.

use std::collections::HashMap;
use std::ops::Range;

use crate::{Binary, Expr, Graph, Unary, closest};

const MAX_DEPTH: usize = 64;
const MAX_LENGTH: usize = 10_000;
const COMPOSITE: [(&str, usize); 3] = [("wrap", 1), ("hypot", 2), ("clamp", 3)];

/// A mistake in an equation.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct ParseError {
    /// The bytes of the equation that are at fault.
    pub span: Range<usize>,
    /// What is wrong with them.
    pub message: String,
}

impl Graph {
    /// Reads an equation in the names that have been [defined](Self::define).
    pub fn parse(&mut self, text: &str) -> Result<Expr, ParseError> {
        self.parse_within(text, 0, &mut HashMap::new())
    }

    fn parse_within(
        &mut self,
        text: &str,
        depth: usize,
        read: &mut Read,
    ) -> Result<Expr, ParseError> {
        if text.len() > MAX_LENGTH {
            return fail(0..0, format!("an equation may have at most {MAX_LENGTH} characters"));
        }
        let mut parser = Parser { graph: self, text, at: 0, depth, read, advice: None };
        let whole = parser.sum().and_then(|expr| match parser.rest() {
            "" => Ok(expr),
            _ => parser.unexpected("an operator such as `*`"),
        });
        let expr = whole.map_err(|error| {
            parser.advice.filter(|advice| error.span.start < advice.span.end).unwrap_or(error)
        })?;
        match expr.as_number() {
            Some(value) if !value.is_finite() => {
                fail(0..text.len(), format!("this is always {value}"))
            }
            _ => Ok(expr),
        }
    }
}

fn fail<T>(span: Range<usize>, message: String) -> Result<T, ParseError> {
    Err(ParseError { span, message })
}

fn is_plain(name: &str) -> bool {
    name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_alphanumeric() || c == '_')
}

/// A name between backticks.
fn spelled(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// The definitions that an equation has used. One that is still being read has no value.
type Read = HashMap<String, Option<Expr>>;

struct Parser<'a> {
    graph: &'a mut Graph,
    text: &'a str,
    at: usize,
    depth: usize,
    read: &'a mut Read,
    /// The first name that lacks its backticks, which is to blame if the equation fails there.
    advice: Option<ParseError>,
}

impl<'a> Parser<'a> {
    fn rest(&mut self) -> &'a str {
        let rest = self.text[self.at..].trim_start();
        self.at = self.text.len() - rest.len();
        rest
    }

    fn eat(&mut self, token: &str) -> bool {
        let found = self.rest().starts_with(token);
        self.at += if found { token.len() } else { 0 };
        found
    }

    fn take_while(&mut self, keep: impl Fn(char) -> bool) {
        let rest = &self.text[self.at..];
        self.at += rest.find(|c| !keep(c)).unwrap_or(rest.len());
    }

    fn unexpected<T>(&mut self, wanted: &str) -> Result<T, ParseError> {
        match self.rest().chars().next() {
            Some(c) => {
                fail(self.at..self.at + c.len_utf8(), format!("expected {wanted}, found `{c}`"))
            }
            None => fail(self.at..self.at, format!("expected {wanted}, but the equation ends")),
        }
    }

    fn sum(&mut self) -> Result<Expr, ParseError> {
        self.chain([("+", Binary::Add), ("-", Binary::Sub)], Self::product)
    }

    fn product(&mut self) -> Result<Expr, ParseError> {
        self.chain([("*", Binary::Mul), ("/", Binary::Div)], Self::signed)
    }

    fn chain(
        &mut self,
        operators: [(&str, Binary); 2],
        operand: fn(&mut Self) -> Result<Expr, ParseError>,
    ) -> Result<Expr, ParseError> {
        let mut left = operand(self)?;
        while let Some((_, operation)) = operators.into_iter().find(|(token, _)| self.eat(token)) {
            let right = operand(self)?;
            left = self.graph.binary(operation, left, right);
        }
        Ok(left)
    }

    fn signed(&mut self) -> Result<Expr, ParseError> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return fail(
                self.at..self.at,
                format!("an equation may nest at most {MAX_DEPTH} deep"),
            );
        }
        let expr = if self.eat("-") {
            let operand = self.signed()?;
            self.graph.unary(Unary::Neg, operand)
        } else if self.eat("+") {
            self.signed()?
        } else {
            let base = self.atom()?;
            let exponent =
                if self.eat("^") || self.eat("**") { self.signed()? } else { 1.0.into() };
            self.graph.binary(Binary::Pow, base, exponent)
        };
        self.depth -= 1;
        Ok(expr)
    }

    fn atom(&mut self) -> Result<Expr, ParseError> {
        let (rest, start) = (self.rest(), self.at);
        let unquoted =
            self.graph.names.keys().filter(|name| !is_plain(name) && rest.starts_with(*name));
        // `a-b` may be a name, and also a difference of two others.
        if let Some(name) =
            unquoted.max_by_key(|name| name.len()).filter(|name| name.contains(char::is_alphabetic))
        {
            let message = format!(
                "a name with spaces or signs must stand between backticks: {}",
                spelled(name)
            );
            self.advice.get_or_insert(ParseError { span: start..start + name.len(), message });
        }
        match rest.chars().next() {
            Some(c) if c.is_ascii_digit() || c == '.' => self.number(),
            Some(c) if c.is_alphabetic() || c == '_' => self.named(),
            Some('`') => self.quoted(),
            _ if self.eat("(") => {
                let inner = self.sum()?;
                if self.eat(")") { Ok(inner) } else { self.unexpected("`)`") }
            }
            _ => self.unexpected("a number, a name or `(`"),
        }
    }

    fn number(&mut self) -> Result<Expr, ParseError> {
        let start = self.at;
        self.take_while(|c| c.is_ascii_digit() || c == '.');
        if let Some(exponent) = self.text[self.at..].strip_prefix(['e', 'E']) {
            let digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
            self.at = self.text.len() - digits.len();
            self.take_while(|c| c.is_ascii_digit());
        }
        let word = &self.text[start..self.at];
        match word.parse::<f64>() {
            Ok(value) if value.is_finite() => Ok(value.into()),
            _ => fail(start..self.at, format!("`{word}` is not a finite number")),
        }
    }

    fn named(&mut self) -> Result<Expr, ParseError> {
        let start = self.at;
        self.take_while(|c| c.is_alphanumeric() || c == '_');
        let (name, span) = (&self.text[start..self.at], start..self.at);
        if self.eat("(") {
            return self.call(name, span);
        }
        if self.graph.contested.contains(name) {
            let message = format!(
                "`{name}` is built in, and is also a name of yours; write yours between backticks"
            );
            return fail(span, message);
        }
        self.look_up(name, span)
    }

    fn quoted(&mut self) -> Result<Expr, ParseError> {
        let start = self.at;
        loop {
            let Some(length) = self.text[self.at + 1..].find('`') else {
                return fail(start..self.text.len(), "this backtick is never closed".into());
            };
            self.at += length + 2;
            if !self.text[self.at..].starts_with('`') {
                return self.look_up(
                    &self.text[start + 1..self.at - 1].replace("``", "`"),
                    start..self.at,
                );
            }
        }
    }

    fn look_up(&mut self, name: &str, span: Range<usize>) -> Result<Expr, ParseError> {
        let Graph { names, definitions, .. } = &*self.graph;
        match (names.get(name), definitions.get(name).cloned(), self.read.get(name)) {
            (Some(&value), None, _) | (None, _, Some(&Some(value))) => Ok(value),
            (Some(_), Some(_), _) => fail(
                span,
                format!("`{name}` is in `define`, and has another meaning too; rename one"),
            ),
            (None, _, Some(None)) => fail(span, format!("`{name}` is defined by itself")),
            (None, Some(text), None) => {
                self.read.insert(name.to_owned(), None);
                let value = self.graph.parse_within(&text, self.depth, self.read);
                let value =
                    value.or_else(|error| fail(span, format!("in define.{name}: {error}")))?;
                self.read.insert(name.to_owned(), Some(value));
                Ok(value)
            }
            (None, None, None) => unknown(
                "name",
                name,
                span,
                names.keys().chain(definitions.keys()).map(String::as_str).collect(),
            ),
        }
    }

    fn call(&mut self, name: &str, span: Range<usize>) -> Result<Expr, ParseError> {
        let unary = Unary::NAMED.iter().map(|&(name, _)| (name, 1));
        let binary = Binary::NAMED.iter().map(|&(name, _)| (name, 2));
        let known = unary.chain(binary).chain(COMPOSITE);
        let Some((_, arity)) = known.clone().find(|&(known, _)| known == name) else {
            return unknown("function", name, span, known.map(|(name, _)| name).collect());
        };
        let mut arguments = vec![self.sum()?];
        while self.eat(",") {
            arguments.push(self.sum()?);
        }
        if !self.eat(")") {
            return self.unexpected("`,` or `)`");
        }
        apply(self.graph, name, &arguments).ok_or_else(|| ParseError {
            span,
            message: format!("`{name}` takes {arity} argument(s), not {}", arguments.len()),
        })
    }
}

/// `None` if no function of this name takes this many arguments.
fn apply(graph: &mut Graph, name: &str, arguments: &[Expr]) -> Option<Expr> {
    Some(match (name, arguments) {
        ("wrap", &[angle]) => {
            let (sine, cosine) = (graph.unary(Unary::Sin, angle), graph.unary(Unary::Cos, angle));
            graph.binary(Binary::Atan2, sine, cosine)
        }
        ("hypot", &[a, b]) => {
            let square = graph.binary(Binary::Mul, a, a);
            let sum = graph.mul_add(b, b, square);
            graph.unary(Unary::Sqrt, sum)
        }
        ("clamp", &[value, low, high]) => {
            let raised = graph.binary(Binary::Max, value, low);
            graph.binary(Binary::Min, raised, high)
        }
        (_, &[a]) => graph.unary(Unary::NAMED.iter().find(|known| known.0 == name)?.1, a),
        (_, &[a, b]) => graph.binary(Binary::NAMED.iter().find(|known| known.0 == name)?.1, a, b),
        _ => return None,
    })
}

fn unknown<T>(
    kind: &str,
    name: &str,
    span: Range<usize>,
    known: Vec<&str>,
) -> Result<T, ParseError> {
    let hint = match closest(name, known.iter().copied()) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("the known ones are {}", known.join(", ")),
    };
    fail(span, format!("unknown {kind} `{name}`; {hint}"))
}
