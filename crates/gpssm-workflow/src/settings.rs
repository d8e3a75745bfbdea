//! Reading a config, overriding its keys, and pointing at its lines.

use std::ops::Range;
use std::path::{Path, PathBuf};

use gpssm_expr::{ConfigError, closest};
use gpssm_model::Setup;
use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use crate::config::Config;
use crate::failure::Failure;

const QUOTES: [char; 3] = ['"', '\'', '`'];

/// A config's keys, and where each came from, so that a later error can point at it.
#[derive(Debug, Default)]
pub struct Settings {
    path: PathBuf,
    text: String,
    table: Table,
    overridden: Vec<String>,
    seed: Option<u64>,
}

impl Settings {
    /// A config file, or no settings at all.
    pub fn read(path: Option<&Path>) -> Result<Self, Failure> {
        let Some(path) = path else { return Ok(Self::default()) };
        let bytes = std::fs::read(path).map_err(|error| {
            Failure::Input(format!("{}: cannot read it: {error}", path.display()))
        })?;
        let fallback = if std::str::from_utf8(&bytes).is_ok() {
            encoding_rs::UTF_8
        } else {
            encoding_rs::WINDOWS_1252
        };
        let text = fallback.decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n");
        let mut settings = Self { path: path.to_owned(), text, ..Self::default() };
        let parsed =
            toml::from_str::<Config>(&settings.text).and_then(|_| toml::from_str(&settings.text));
        settings.table = parsed.map_err(|error| {
            let span = error.span().unwrap_or(0..0);
            let (span, message) =
                settings.lookalike_near(&span).unwrap_or_else(|| (span, explain(error.message())));
            settings.point_at(span, &message)
        })?;
        Ok(settings)
    }

    /// The settings of a saved model.
    pub fn of(setup: &Setup) -> Result<Self, Failure> {
        let table = |value: Result<Value, toml::ser::Error>| {
            value.map_err(|error| Failure::Other(error.to_string()))
        };
        let mut settings = Self::default();
        settings.table.insert("model".into(), table(Value::try_from(&setup.model))?);
        settings.table.insert("learn".into(), table(Value::try_from(&setup.learn))?);
        settings.set("data.inputs", setup.inputs.clone().into())?;
        settings.set("data.outputs", setup.outputs.clone().into())?;
        Ok(settings)
    }

    /// The file that `path`, the value of `key`, names: beside the config, unless a flag gave it.
    fn resolve(&self, key: &str, path: &Path) -> PathBuf {
        let folder = self.path.parent().filter(|_| !self.is_overridden(key));
        folder.unwrap_or(Path::new("")).join(path)
    }

    /// Whether a key is set, by the file or by a flag.
    fn has(&self, section: &str, key: &str) -> bool {
        self.table.get(section).is_some_and(|section| section.get(key).is_some())
    }

    fn is_overridden(&self, key: &str) -> bool {
        self.overridden.iter().any(|given| key.starts_with(given.as_str()))
    }

    /// Applies each `key=value` of `--set`.
    pub fn apply(&mut self, overrides: &[String]) -> Result<(), Failure> {
        let mut unproven = None;
        for text in overrides {
            let flag = format!("--set {text}");
            let (key, word) =
                unquoted(text, '=')
                    .next()
                    .map(|at| (&text[..at], &text[at + 1..]))
                    .ok_or_else(|| Failure::Input(format!("{flag}: expected KEY=VALUE")))?;
            let (key, word) = (key.trim(), word.trim());
            let before = self.table.clone();
            let as_toml = word.parse::<Value>().ok().into_iter();
            let mut fault = None;
            // A word such as `0` or `u` may be meant as an equation or as a list of one name.
            let readings = as_toml.chain([word.into(), vec![word].into()]);
            for value in readings.clone() {
                self.set(key, value).map_err(|failure| failure.at(&flag))?;
                match self.as_given() {
                    Ok(_) => {
                        (fault, unproven) = (None, None);
                        break;
                    }
                    Err(failure) => fault = fault.or(Some(failure.at(&flag))),
                }
            }
            // A table that needs two keys is whole only after the next `--set`.
            if let (Some(fault), Some(first)) = (fault, readings.into_iter().next()) {
                self.table = before;
                self.set(key, first)?;
                unproven = unproven.or(Some(fault));
            }
        }
        unproven.map_or(Ok(()), Err)
    }

    /// Overrides the seed, if one is given. TOML's own numbers cannot hold every seed.
    pub fn set_seed(&mut self, seed: Option<u64>) {
        self.seed = seed.or(self.seed);
    }

    /// The seed, if anything set it.
    pub(crate) fn given_seed(&self) -> Option<u64> {
        self.seed.or_else(|| self.table.get("seed")?.as_integer()?.try_into().ok())
    }

    /// Overrides the dotted `key`. A part with dots of its own stands between quotes or backticks.
    pub fn set(&mut self, key: &str, value: Value) -> Result<(), Failure> {
        let mut parts = parts(key);
        let last = parts.pop().unwrap_or_default();
        let mut table = &mut self.table;
        for part in parts {
            let entry = table.entry(part).or_insert_with(|| Table::new().into());
            table = entry
                .as_table_mut()
                .ok_or_else(|| Failure::Input(format!("`{part}` is not a table")))?;
        }
        table.insert(last.to_owned(), value);
        self.overridden.push(self::parts(key).join("."));
        Ok(())
    }

    /// Overrides every key in `table`, and leaves the others of each section as they are.
    pub fn merge(&mut self, table: Table) -> Result<(), Failure> {
        let mut keys = Vec::new();
        merge(&mut self.table, table, "", &mut keys);
        self.overridden.extend(keys);
        let Err(failure) = self.as_given() else { return Ok(()) };
        // Each key is tried alone, to name the one that is at fault.
        let alone =
            |key: &String, value: Value| Value::Table(Table::from_iter([(key.clone(), value)]));
        let mut entries = self.table.iter().flat_map(|(name, value)| match value.as_table() {
            Some(keys) => {
                let entry = |(key, value): (&String, &Value)| {
                    (format!("{name}.{key}"), alone(name, alone(key, value.clone())))
                };
                keys.iter().map(entry).collect()
            }
            None => vec![(name.clone(), alone(name, value.clone()))],
        });
        let faulty = entries.find(|(_, entry)| {
            entry
                .clone()
                .try_into::<Config>()
                .is_err_and(|error| explain(error.message()) == failure.to_string())
        });
        Err(match faulty {
            Some((key, _)) => failure.at(key),
            None => failure,
        })
    }

    /// The config, with its paths made relative to the current folder.
    pub fn config(&self) -> Result<Config, Failure> {
        let mut config = self.as_given()?;
        if self.has("model", "stable") && config.model.stable {
            config.model.unstable.get_or_insert(false);
        }
        config.seed = self.seed.unwrap_or(config.seed);
        config.data.files.iter_mut().for_each(|file| *file = self.resolve("data.files", file));
        config.run.model = config.run.model.map(|path| self.resolve("run.model", &path));
        Ok(config)
    }

    pub(crate) fn as_given(&self) -> Result<Config, Failure> {
        self.table
            .clone()
            .try_into()
            .map(Config::share_definitions)
            .map_err(|error: toml::de::Error| Failure::Input(explain(error.message())))
    }

    /// Turns an error in a setting into one that shows its line, if the file has it.
    pub fn locate(&self, failure: Failure) -> Failure {
        let Failure::Setting(error) = &failure else { return failure };

        match self.span_of(error).filter(|_| !self.is_overridden(&error.key)) {
            Some(span) => self.point_at(span, &format!("{}: {}", error.key, error.message)),
            None => failure,
        }
    }

    /// A character of this line that passes for a plain one, as text from a web page or a word processor has.
    fn lookalike_near(&self, span: &Range<usize>) -> Option<(Range<usize>, String)> {
        let start = self.text[..self.text.floor_char_boundary(span.start)]
            .rfind('\n')
            .map_or(0, |end| end + 1);
        let mut quote = None;
        for (at, c) in self.text[start..].char_indices().take_while(|(_, c)| *c != '\n') {
            let (name, plain) = match c {
                '"' | '\'' if quote.is_none_or(|open| open == c) => {
                    quote = quote.xor(Some(c));
                    continue;
                }
                _ if quote.is_some() => continue,
                '#' => return None,
                '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", "an ordinary space"),
                '\u{200b}'..='\u{200d}' | '\u{2060}' | '\u{feff}' => {
                    ("an invisible character", "nothing")
                }
                '“' | '”' | '„' | '‘' | '’' => ("a curly quote", "a straight one"),
                '−' | '–' | '—' => ("a dash", "a hyphen"),
                _ if c.is_whitespace() && !c.is_ascii() => ("a special space", "an ordinary one"),
                _ => continue,
            };
            let message = format!(
                "this is {name} (U+{:04X}), which TOML does not allow; replace it with {plain}",
                u32::from(c)
            );
            return Some((start + at..start + at + c.len_utf8(), message));
        }
        None
    }

    fn span_of(&self, error: &ConfigError) -> Option<Range<usize>> {
        let root = DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner());
        let (mut value, mut span) = (&root, 0..0);
        let mut rest = Some(error.key.as_str());
        while let Some(key) = rest {
            // The last part may be a column's name, with dots of its own.
            let (part, later) = key.split_once('.').filter(|_| value.get(key).is_none()).unzip();
            let entry = value.get(part.unwrap_or(key))?;
            (value, span, rest) = (entry.get_ref(), entry.span(), later);
        }
        let Some((equation, within)) = &error.equation else { return Some(span) };
        let text = self.text.get(span.clone())?;
        let quoted = ['"', '\'']
            .into_iter()
            .find_map(|quote| text.find(&format!("{quote}{equation}{quote}")).map(|at| at + 1));
        let start = span.start + quoted.or_else(|| text.find(equation.as_str()))?;
        Some(start + within.start..start + within.end)
    }

    fn point_at(&self, span: Range<usize>, message: &str) -> Failure {
        let start = self.text.floor_char_boundary(span.start);
        let (before, after) = self.text.split_at(start);
        let (lead, rest) =
            (before.rsplit('\n').next().unwrap_or(""), after.split('\n').next().unwrap_or(""));
        let (line, column) = (before.matches('\n').count() + 1, lead.chars().count());
        let place =
            format!("{}, line {line}, column {}: {message}", self.path.display(), column + 1);
        if lead.len() + rest.len() > 400 {
            return Failure::Input(place);
        }
        let marks = "^".repeat(rest[..rest.floor_char_boundary(span.len())].chars().count().max(1));
        Failure::Input(format!(
            "{place}\n    {}{rest}\n    {}{marks}",
            lead.replace('\t', " "),
            " ".repeat(column)
        ))
    }
}

/// Puts `from` into the table at `path`, and notes each key that is set.
fn merge(into: &mut Table, from: Table, path: &str, keys: &mut Vec<String>) {
    for (key, value) in from {
        match (into.get_mut(&key), value) {
            (Some(Value::Table(into)), Value::Table(from)) => {
                merge(into, from, &format!("{path}{key}."), keys)
            }
            (_, value) => {
                keys.push(format!("{path}{key}"));
                into.insert(key, value);
            }
        }
    }
}

/// Where `mark` stands in a key, outside any part that is quoted.
fn unquoted(text: &str, mark: char) -> impl Iterator<Item = usize> {
    let (mut quote, mut last) = (None, '.');
    text.char_indices().filter_map(move |(at, c)| {
        let opens = std::mem::replace(&mut last, c) == '.' && QUOTES.contains(&c);
        quote = quote.map_or(opens.then_some(c), |open| (open != c).then_some(open));
        (c == mark && quote.is_none()).then_some(at)
    })
}

/// The parts of a dotted key, without their quotes.
fn parts(key: &str) -> Vec<&str> {
    let mut start = 0;
    let part = |end: usize| {
        let part = &key[std::mem::replace(&mut start, end + 1)..end];
        QUOTES
            .iter()
            .find_map(|&quote| part.strip_prefix(quote)?.strip_suffix(quote))
            .unwrap_or(part)
    };
    unquoted(key, '.').chain([key.len()]).map(part).collect()
}

/// Rewords serde's "unknown field `a`, expected one of `b`, `c`" with a suggestion.
fn explain(message: &str) -> String {
    let kind = match message {
        _ if message.starts_with("unknown field") => "key",
        _ if message.starts_with("unknown variant") => "value",
        _ => return message.trim().to_owned(),
    };
    let mut names = message.split('`').skip(1).step_by(2);
    let (word, known) = (names.next().unwrap_or_default(), names.collect::<Vec<_>>());
    match closest(word, known.iter().copied()) {
        Some(near) => format!("unknown {kind} `{word}`; did you mean `{near}`?"),
        None => format!("unknown {kind} `{word}`; the choices are {}", known.join(", ")),
    }
}
