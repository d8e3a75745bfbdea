//! `report.html`: one self-contained page, with its plots also as SVG files.

mod chart;
mod run;
mod structure;
mod trace;
mod training;

use std::path::Path;

use chart::Chart;
pub(crate) use run::run;
pub(crate) use structure::{percent, structure};
pub(crate) use trace::Trace;
pub(crate) use training::training;

use crate::failure::Failure;
use crate::output::{self, warn};

/// The most columns of one kind that get a plot each.
const MOST_PLOTS: usize = 8;

const STYLE: &str = "body{font:16px/1.5 system-ui,sans-serif;max-width:60rem;margin:2rem auto;padding:0 1rem;color:#1c2430}\
h2{margin-top:2.2rem}svg{max-width:100%;height:auto}table{border-collapse:collapse}\
th,td{padding:.25rem .8rem;border-bottom:1px solid #d5dae1;text-align:left;overflow-wrap:anywhere}\
.warning{background:#fff4dd;border-left:4px solid #d98400;padding:.5rem .8rem;overflow-wrap:anywhere}";

/// A page in the making. Every text that it is given is escaped.
#[derive(Default)]
pub(crate) struct Report {
    title: &'static str,
    body: String,
    plots: Vec<(String, String)>,
    /// Reasons not to trust the result.
    pub(crate) warnings: Vec<String>,
    /// The figures of the page's main table, for `--json`.
    pub(crate) figures: serde_json::Map<String, serde_json::Value>,
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

impl Report {
    fn section(&mut self, heading: &str, text: &str) {
        self.body += &format!("<h2>{}</h2>\n<p>{}</p>\n", escape(heading), escape(text));
    }

    fn table(&mut self, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
        let cell = |tag: &str, text: &str| format!("<{tag}>{}</{tag}>", escape(text));
        let line = |row: Vec<String>| {
            format!("<tr>{}</tr>\n", row.iter().map(|text| cell("td", text)).collect::<String>())
        };
        let header: String = header.iter().map(|text| cell("th", text)).collect();
        self.body += &format!(
            "<table>\n<tr>{header}</tr>\n{}</table>\n",
            rows.into_iter().map(line).collect::<String>()
        );
    }

    /// `name` becomes the plot's file name, so it must not come from the user.
    fn plot(&mut self, name: String, chart: &Chart) {
        match chart.svg() {
            Ok(svg) => {
                self.body += &svg;
                self.plots.push((name, svg));
            }
            Err(error) => {
                self.warnings.push(format!("the plot {name} could not be drawn: {error}"))
            }
        }
    }

    /// Tells the warnings, and writes the page and its plots. The results are already saved, so
    /// failing to is only one more warning.
    pub(crate) fn publish(&self, folder: &Path) {
        self.warnings.iter().for_each(warn);
        self.publish_quietly(folder);
    }

    /// For a caller that has told the warnings itself.
    pub(crate) fn publish_quietly(&self, folder: &Path) {
        self.write(folder)
            .unwrap_or_else(|failure| warn(format_args!("there is no report: {failure}")));
    }

    fn write(&self, folder: &Path) -> Result<(), Failure> {
        for (name, svg) in &self.plots {
            output::write(&folder.join("plots").join(format!("{name}.svg")), svg)?;
        }
        let warnings: String = self
            .warnings
            .iter()
            .map(|text| format!("<p class=\"warning\">Warning: {}.</p>\n", escape(text)))
            .collect();
        let Self { title, body, .. } = self;
        let head = format!(
            "<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n<title>{title}</title>\n<style>{STYLE}</style>"
        );
        let page = format!(
            "<!doctype html>\n<html lang=\"en\">\n<head>\n{head}\n</head>\n<body>\n<h1>{title}</h1>\n{warnings}{body}</body>\n</html>\n"
        );
        output::write(&folder.join("report.html"), page)
    }
}
