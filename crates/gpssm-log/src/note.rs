//! What a model keeps of its logs, so that later ones are read as they were.

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::format::Format;
use crate::habits::Habits;
use crate::time::clock::Clock;
use crate::time::counts::Scale;

/// The time column and the clock of the logs that a model has learned from.
#[derive(Default, Serialize, Deserialize)]
pub struct Note {
    column: Option<String>,
    format: Option<String>,
    clock: Clock,
    /// Whether the period was asked for, so that later logs are resampled to it too.
    #[serde(default)]
    is_asked: bool,
    /// Model files of versions 1 and 2 have none.
    habits: Option<Habits>,
}

impl Note {
    /// From the text that [`rewrite`](Self::rewrite) gave, if there is any.
    pub fn parse(text: Option<&str>) -> Self {
        let note: Self = text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
        let mut clock = note.clock.migrated();
        let scale = note.column.as_ref().map(|_| Scale::Released);
        clock.habits = note.habits.clone().unwrap_or(Habits { scale, ..Habits::default() });
        Self { clock, ..note }
    }

    /// The text to keep once a log has been read in this `format`; `None` if the `old` one stands.
    pub fn rewrite(old: Option<&str>, format: &Format, clock: &Clock) -> Option<String> {
        let note = Self {
            column: format.time.clone(),
            format: format.time_format.clone(),
            clock: clock.clone(),
            is_asked: format.period.is_some(),
            habits: Some(clock.habits.clone()),
        };
        let is_news = format.time.is_some()
            || Self::parse(old).column.is_none()
                && (clock.period.is_some() || clock.habits != Habits::default());
        serde_json::to_string(&note).ok().filter(|_| is_news)
    }

    /// The text for a model whose input i is the one that was at `order[i]`.
    pub fn reordered(text: &str, order: &[usize]) -> Option<String> {
        let mut note: Self = serde_json::from_str(text).ok()?;
        if let Some((_, input)) = &mut note.clock.last {
            *input = order.iter().map(|&from| input.get(from).copied()).collect::<Option<_>>()?;
        }
        if let Some(habits) = note.habits.as_mut().filter(|habits| !habits.units.is_empty()) {
            let unit = |from: usize| habits.units.get(from).cloned().unwrap_or_default();
            let places = order.iter().copied().chain(order.len()..habits.units.len());
            habits.units = places.map(unit).collect();
        }
        serde_json::to_string(&note).ok()
    }

    /// The seconds between rows.
    pub fn period(&self) -> Option<f64> {
        self.clock.period
    }

    /// Gives `format` the time column, unless it names one, and returns the clock. An empty name means none.
    pub fn restore(mut self, format: &mut Format) -> Result<Clock, Error> {
        if format.time.as_ref().is_some_and(|name| !name.is_empty()) && format.time != self.column {
            self.clock.habits.scale.take_if(|scale| *scale != Scale::Released);
        }
        format.time = format.time.take().or(self.column).filter(|name| !name.is_empty());
        format.time_format = format.time_format.take().or(self.format);
        if let Some((_, own)) = format
            .period
            .zip(self.clock.period)
            .filter(|(asked, own)| (asked / own - 1.0).abs() > 0.01)
        {
            return Err(Error(format!(
                "data.period: the model's rows are {own} s apart, and that cannot change"
            )));
        }
        format.period = format.period.or(self.clock.period.filter(|_| self.is_asked));
        Ok(self.clock)
    }
}
