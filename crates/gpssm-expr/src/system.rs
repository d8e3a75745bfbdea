//! A plant's equations as a config gives them: one for each named state or output.

use std::fmt;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::{Expr, Graph, ParseError, closest};

/// Equations by the name of the quantity that each gives.
pub type Equations = IndexMap<String, String>;

/// A config entry that cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub struct ConfigError {
    /// The entry's dotted key, such as `model.next.x`.
    pub key: String,
    /// What is wrong with it.
    pub message: String,
    /// If the entry is an equation: its text, and the bytes at fault.
    pub equation: Option<(String, std::ops::Range<usize>)>,
}

impl ConfigError {
    /// An error in the entry at `key`.
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), message: message.into(), equation: None }
    }

    /// Succeeds if `value` is within `limits`.
    pub fn check_range<T: PartialOrd + fmt::Display>(
        key: &str,
        value: T,
        limits: std::ops::RangeInclusive<T>,
    ) -> Result<(), Self> {
        if limits.contains(&value) {
            return Ok(());
        }
        Err(Self::new(
            key,
            format!("must be from {} to {}, not {value}", limits.start(), limits.end()),
        ))
    }

    /// Succeeds if `value` is finite and above zero.
    pub fn check_positive(key: &str, value: f64) -> Result<(), Self> {
        if value > 0.0 && value.is_finite() {
            return Ok(());
        }
        Err(Self::new(key, format!("must be a finite number above zero, not {value}")))
    }

    /// The place of `name` among `names`, each of which is a `kind`, such as "state".
    pub fn position(key: &str, name: &str, kind: &str, names: &[String]) -> Result<usize, Self> {
        names.iter().position(|known| known == name).ok_or_else(|| {
            let hint = match closest(name, names.iter().map(String::as_str)) {
                Some(near) => format!("did you mean `{near}`?"),
                None => format!("there are: {}", names.join(", ")),
            };
            Self::new(key, format!("no {kind} is named `{name}`; {hint}"))
        })
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.key, self.message)?;
        let Some((text, span)) = self.equation.as_ref().filter(|(text, _)| text.len() < 400) else {
            return Ok(());
        };
        let width = |range| text.get(range).map_or(0, |part: &str| part.chars().count());
        let (indent, marks) =
            (" ".repeat(width(0..span.start)), "^".repeat(width(span.clone()).max(1)));
        write!(f, "\n    {}\n    {indent}{marks}", text.replace(['\n', '\r', '\t'], " "))
    }
}

/// One number for every item of a list, or a number for each.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a number, or a list of numbers")]
#[non_exhaustive]
pub enum Numbers {
    /// The same for all.
    All(f64),
    /// In the list's order.
    Each(Vec<f64>),
    /// An equation for all, where a key takes one.
    Equation(String),
    /// A number or an equation for each, likewise.
    Mixed(Vec<Self>),
}

impl Numbers {
    /// A finite number for each of `names`.
    pub fn finite(&self, key: &str, names: &[String]) -> Result<Vec<f64>, ConfigError> {
        let number = |one: Self| match one {
            Self::All(value) if value.is_finite() => Ok(value),
            Self::All(value) => Err(ConfigError::new(key, format!("must be finite, not {value}"))),
            _ => Err(ConfigError::new(key, "expected a number, or a list of numbers")),
        };
        self.each(key, names)?.into_iter().map(number).collect()
    }

    fn each(&self, key: &str, names: &[String]) -> Result<Vec<Self>, ConfigError> {
        let each = match self {
            Self::Each(values) => values.iter().copied().map(Self::All).collect(),
            Self::Mixed(each) => each.clone(),
            one => vec![one.clone(); names.len()],
        };
        if each.len() != names.len() {
            let (names, found) = (names.join(", "), each.len());
            return Err(ConfigError::new(
                key,
                format!("needs one number, or one for each of [{names}], but has {found}"),
            ));
        }
        Ok(each)
    }

    /// A finite number of at least zero for each of `names`.
    pub fn not_negative(&self, key: &str, names: &[String]) -> Result<Vec<f64>, ConfigError> {
        let values = self.finite(key, names)?;
        match values.iter().find(|&&value| value < 0.0) {
            Some(value) => {
                Err(ConfigError::new(key, format!("must not be negative, but is {value}")))
            }
            None => Ok(values),
        }
    }
}

impl Graph {
    /// [`define`](Self::define), refusing a name that already has a meaning.
    pub fn declare(
        &mut self,
        key: &str,
        name: &str,
        value: impl Into<Expr>,
    ) -> Result<(), ConfigError> {
        let value = value.into();
        if value.as_number().is_some_and(|number| !number.is_finite()) {
            return Err(ConfigError::new(key, format!("`{name}` must be finite")));
        }
        match self.define(name, value) {
            Some(_) if self.built_in.remove(name) => {
                self.contested.insert(name.to_owned());
                Ok(())
            }
            Some(_) => Err(ConfigError::new(key, format!("the name `{name}` is used twice"))),
            None => Ok(()),
        }
    }

    /// [`parse`](Self::parse), with the config's key in the error.
    pub fn equation(&mut self, key: &str, text: &str) -> Result<Expr, ConfigError> {
        self.parse(text).map_err(|ParseError { span, message }| ConfigError {
            equation: Some((text.to_owned(), span)),
            ..ConfigError::new(key, message)
        })
    }

    /// A finite number or an equation for each of `names`.
    pub fn numbers(
        &mut self,
        key: &str,
        given: &Numbers,
        names: &[String],
    ) -> Result<Vec<Expr>, ConfigError> {
        let one = |one: Numbers| match one {
            Numbers::Equation(text) => self.equation(key, &text),
            number => Ok(number.finite(key, &names[..1])?[0].into()),
        };
        given.each(key, names)?.into_iter().map(one).collect()
    }

    /// The equation for each of `names`, in their order. Each name is a `kind`, such as "state".
    pub fn equations(
        &mut self,
        key: &str,
        equations: &Equations,
        kind: &str,
        names: &[String],
    ) -> Result<Vec<Expr>, ConfigError> {
        for name in equations.keys() {
            ConfigError::position(&format!("{key}.{name}"), name, kind, names)?;
        }
        let parse = |name: &String| match equations.get(name) {
            Some(text) => self.equation(&format!("{key}.{name}"), text),
            None => Err(ConfigError::new(key, format!("the {kind} `{name}` has no equation"))),
        };
        names.iter().map(parse).collect()
    }

    /// The next states, from the `next` or the `rates` table of `section`; `None` if both are empty.
    ///
    /// The states must be the graph's first inputs. If the input after them is a `clock`, it
    /// advances within a Runge–Kutta step.
    pub fn next_states(
        &mut self,
        section: &str,
        [next, rates]: [&Equations; 2],
        states: &[String],
        dt: Option<f64>,
        clock: bool,
    ) -> Result<Option<Vec<Expr>>, ConfigError> {
        let key = format!("{section}.rates");
        match (next.is_empty(), rates.is_empty(), dt) {
            (true, true, _) => Ok(None),
            (false, true, _) => {
                self.equations(&format!("{section}.next"), next, "state", states).map(Some)
            }
            (false, false, _) => {
                Err(ConfigError::new(key, format!("give this or {section}.next, not both")))
            }
            (true, false, None) => {
                Err(ConfigError::new(key, format!("needs {section}.dt, the time between rows")))
            }
            (true, false, Some(dt)) => {
                let mut rates = self.equations(&key, rates, "state", states)?;
                rates.extend(clock.then_some(Expr::from(1.0)));
                Ok(Some(self.runge_kutta(&rates, dt)[..states.len()].to_vec()))
            }
        }
    }
}
