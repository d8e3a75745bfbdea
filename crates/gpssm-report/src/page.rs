//! A report's page.

use crate::HALF;
use crate::chart::Chart;
use crate::verdict::Verdict;

const STYLE: &str = "body{font:16px/1.5 system-ui,sans-serif;max-width:60rem;margin:2rem auto;padding:0 1rem;color:#1c2430;background:#fff}\
code{font-size:.92em}h2{margin-top:2.2rem}svg{max-width:100%;height:auto}p,h2{overflow-wrap:anywhere}\
.table{overflow-x:auto;margin-bottom:1rem}table{border-collapse:collapse}th,td{padding:.25rem .6rem;border-bottom:1px solid #d5dae1;text-align:left}\
.warning,.verdict{background:#fff4dd;border-left:4px solid #d98400;padding:.5rem .8rem}\
.verdict{border-left-width:10px;padding:.8rem}.verdict b{display:block;font-size:1.3rem}\
.good{background:#e5f5ee;border-color:#009e73}.poor{background:#fde9e4;border-color:#c23b12}\
.narrow{display:none}@media(max-width:640px){.wide{display:none}.narrow{display:inline}table{font-size:14px}}";

/// A page. Every text that it is given is escaped.
#[derive(Clone, Debug, Default)]
pub struct Report {
    title: &'static str,
    /// What it is of.
    origin: String,
    /// What the page opens with.
    pub verdict: Option<Verdict>,
    body: String,
    plots: Vec<(String, String)>,
    /// What each plot draws, for a front end that draws it again.
    #[doc(hidden)]
    pub charts: Vec<(String, Chart)>,
    /// Reasons not to trust the result.
    pub warnings: Vec<String>,
    /// The figures of the page's main table, for `--json`.
    pub figures: serde_json::Map<String, serde_json::Value>,
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// The same, with what stands between backticks as code.
fn prose(text: &str) -> String {
    let parts: Vec<String> = text.split('`').map(escape).collect();
    let part = |(at, part): (usize, &String)| match (at % 2, at + 1 < parts.len()) {
        (0, _) => part.clone(),
        (_, true) => format!("<code>{part}</code>"),
        (_, false) => format!("`{part}"),
    };
    parts.iter().enumerate().map(part).collect()
}

impl Report {
    pub(crate) fn new(title: &'static str, origin: &[String]) -> Self {
        let lines: Vec<String> = origin.iter().map(|line| prose(line)).collect();
        Self { title, origin: lines.join("<br>"), ..Self::default() }
    }

    pub(crate) fn section(&mut self, heading: &str, text: &str) {
        self.body += &format!("<h2>{}</h2>\n", escape(heading));
        self.paragraph(text);
    }

    pub(crate) fn paragraph(&mut self, text: &str) {
        self.body += &format!("<p>{}</p>\n", prose(text));
    }

    pub(crate) fn table(&mut self, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
        let cell = |tag: &str, text: &str| format!("<{tag}>{}</{tag}>", prose(text));
        let line = |row: Vec<String>| {
            format!("<tr>{}</tr>\n", row.iter().map(|text| cell("td", text)).collect::<String>())
        };
        let (header, rows): (String, String) = (
            header.iter().map(|text| cell("th", text)).collect(),
            rows.into_iter().map(line).collect(),
        );
        self.body +=
            &format!("<div class=\"table\"><table>\n<tr>{header}</tr>\n{rows}</table></div>\n");
    }

    /// `name` becomes the plot's file name, so it must not come from the user. A wide plot is drawn again
    /// for narrow screens, where its text would shrink too far.
    pub(crate) fn plot(&mut self, name: String, chart: &Chart) {
        let narrow =
            (chart.size().0 > 700).then(|| chart.svg_at((HALF.0, chart.size().1))).transpose();
        match chart.svg().and_then(|svg| Ok((svg, narrow?))) {
            Ok((svg, narrow)) => {
                self.body += &narrow.map_or(svg.clone(), |narrow| {
                    format!(
                        "<span class=\"wide\">{svg}</span><span class=\"narrow\">{narrow}</span>"
                    )
                });
                self.charts.push((name.clone(), chart.clone()));
                self.plots.push((name, svg));
            }
            Err(error) => {
                self.warnings.push(format!("the plot {name} could not be drawn: {error}"))
            }
        }
    }

    /// Each plot's name, which is fit for a file, and its SVG.
    pub fn plots(&self) -> &[(String, String)] {
        &self.plots
    }

    /// The whole page, which needs no other file.
    pub fn html(&self) -> String {
        let warnings: String = self
            .warnings
            .iter()
            .map(|text| format!("<p class=\"warning\">Warning: {}.</p>\n", prose(text)))
            .collect();
        let verdict = self.verdict.as_ref().map_or(
            String::new(),
            |Verdict { grade, headline, text, .. }| {
                format!(
                    "<p class=\"verdict {grade}\"><b>{}</b> {}</p>\n",
                    escape(headline),
                    prose(text)
                )
            },
        );
        let Self { title, origin, body, .. } = self;
        let head = format!(
            "<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n<meta name=\"generator\" content=\"gpssm\">\n<title>{title}</title>\n<style>{STYLE}</style>"
        );
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<head>\n{head}\n</head>\n<body>\n<h1>{title}</h1>\n<p>{origin}</p>\n{verdict}{warnings}{body}</body>\n</html>\n"
        )
    }
}
