//! Prometheus's text format, for figures that are counted elsewhere.

use std::collections::{BTreeMap, HashSet};
use std::fmt::{Display, Write};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Counter,
    Gauge,
    Summary,
    Histogram,
}

/// One series that INFO does not have.
pub struct Sample {
    pub name: &'static str,
    pub kind: Kind,
    pub help: &'static str,
    pub labels: Vec<(&'static str, &'static str)>,
    pub value: f64,
}

/// A family's lines must stand together, so they are gathered first.
#[derive(Default)]
pub struct Page(BTreeMap<String, Family>);

pub struct Family {
    name: String,
    text: String,
    series: HashSet<String>,
}

impl Page {
    pub fn family(&mut self, name: &str, kind: Kind, help: &str) -> &mut Family {
        self.0.entry(name.into()).or_insert_with(|| {
            let kind = ["counter", "gauge", "summary", "histogram"][kind as usize];
            let text = format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
            Family { name: name.into(), text, series: HashSet::new() }
        })
    }

    pub fn add(&mut self, sample: &Sample) {
        self.family(sample.name, sample.kind, sample.help).add(&sample.labels, sample.value);
    }

    pub fn into_text(self) -> String {
        self.0.into_values().map(|family| family.text).collect()
    }
}

impl Family {
    pub fn add(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.add_part("", labels, value);
    }

    /// For the `_sum`, `_count` and `_bucket` of a summary or histogram.
    pub fn add_part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escaped = |text: &str| text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
        let pairs: Vec<_> = labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
        let series = if pairs.is_empty() { suffix.into() } else { format!("{suffix}{{{}}}", pairs.join(",")) };
        // Two replicas may announce one address, and Prometheus refuses a series that stands twice.
        if !self.series.contains(&series) {
            _ = writeln!(self.text, "{}{series} {value}", self.name);
            self.series.insert(series);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Kind, Page};

    #[test]
    fn a_label_stays_text_and_a_series_stands_once() {
        let mut page = Page::default();
        (1..3).for_each(|value| page.family("up", Kind::Gauge, "Help.").add(&[("name", "a\"\\\nb")], value));
        assert_eq!(page.into_text().lines().skip(2).collect::<Vec<_>>(), [r#"up{name="a\"\\\nb"} 1"#]);
    }
}
