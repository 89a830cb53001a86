//! Gathers figures that are counted elsewhere into the `prometheus` crate's families, which it writes as text.

use std::collections::{BTreeMap, BTreeSet};

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType, Quantile, Summary,
};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Counter,
    Gauge,
}

/// One series that INFO does not have.
pub struct Sample {
    pub name: &'static str,
    pub kind: Kind,
    pub help: &'static str,
    pub labels: Vec<(&'static str, &'static str)>,
    pub value: f64,
}

type Labels<'a> = &'a [(&'a str, &'a str)];

/// How many observations a histogram or a summary has, and their sum.
pub struct Totals {
    pub count: u64,
    pub sum: f64,
}

/// A family's lines must stand together, so they are gathered first.
#[derive(Default)]
pub struct Page(BTreeMap<String, Family>);

pub struct Family {
    series: MetricFamily,
    label_sets: BTreeSet<Vec<(String, String)>>,
}

impl Page {
    pub fn family(&mut self, name: &str, kind: Kind, help: &str) -> &mut Family {
        let metric_type = match kind {
            Kind::Counter => MetricType::COUNTER,
            Kind::Gauge => MetricType::GAUGE,
        };
        self.family_of_type(name, metric_type, help)
    }

    pub fn add(&mut self, sample: &Sample) {
        self.family(sample.name, sample.kind, sample.help).add(&sample.labels, sample.value);
    }

    /// Each bucket is its upper bound, and the count of all observations up to that.
    pub fn add_histogram(
        &mut self,
        name: &str,
        help: &str,
        labels: Labels<'_>,
        buckets: &[(f64, u64)],
        totals: Totals,
    ) {
        let bucket = |&(upper_bound, count)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(upper_bound);
            bucket.set_cumulative_count(count);
            bucket
        };
        let mut histogram = Histogram::default();
        histogram.set_bucket(buckets.iter().map(bucket).collect());
        histogram.set_sample_count(totals.count);
        histogram.set_sample_sum(totals.sum);
        let mut metric = Metric::default();
        metric.set_histogram(histogram);
        self.family_of_type(name, MetricType::HISTOGRAM, help).push(labels, metric);
    }

    /// Each quantile is its rank and its value. One that is given twice stands once.
    pub fn add_summary(
        &mut self,
        name: &str,
        help: &str,
        labels: Labels<'_>,
        quantiles: &[(f64, f64)],
        totals: Totals,
    ) {
        let mut distinct: Vec<Quantile> = Vec::new();
        for &(rank, value) in quantiles {
            if distinct.iter().all(|earlier| earlier.quantile() != rank) {
                let mut quantile = Quantile::default();
                quantile.set_quantile(rank);
                quantile.set_value(value);
                distinct.push(quantile);
            }
        }
        let mut summary = Summary::default();
        summary.set_quantile(distinct);
        summary.set_sample_count(totals.count);
        summary.set_sample_sum(totals.sum);
        let mut metric = Metric::default();
        metric.set_summary(summary);
        self.family_of_type(name, MetricType::SUMMARY, help).push(labels, metric);
    }

    pub fn into_text(self) -> String {
        let families = self.0.into_values().map(|family| family.series);
        let families: Vec<_> = families.filter(|family| !family.get_metric().is_empty()).collect();
        TextEncoder.encode_to_string(&families).expect("each family has a name and a series")
    }

    fn family_of_type(&mut self, name: &str, metric_type: MetricType, help: &str) -> &mut Family {
        self.0.entry(name.into()).or_insert_with(|| {
            let mut series = MetricFamily::default();
            series.set_name(name.into());
            series.set_help(help.into());
            series.set_field_type(metric_type);
            Family { series, label_sets: BTreeSet::new() }
        })
    }
}

impl Family {
    pub fn add(&mut self, labels: Labels<'_>, value: impl Into<f64>) {
        let mut metric = Metric::default();
        if self.series.get_field_type() == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(value.into());
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value.into());
            metric.set_gauge(gauge);
        }
        self.push(labels, metric);
    }

    fn push(&mut self, labels: Labels<'_>, mut metric: Metric) {
        // Two replicas may announce one address, and Prometheus refuses a series that stands twice.
        if !self.label_sets.insert(labels.iter().map(|&(name, text)| (name.into(), text.into())).collect()) {
            return;
        }
        let pair = |&(name, text): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(text.into());
            pair
        };
        metric.set_label(labels.iter().map(pair).collect());
        self.series.mut_metric().push(metric);
    }
}

#[cfg(test)]
mod tests {
    use super::{Kind, Page, Totals};

    #[test]
    fn a_label_stays_text_and_a_series_stands_once() {
        let mut page = Page::default();
        (1..3).for_each(|value| page.family("up", Kind::Gauge, "Help.").add(&[("name", "a\"\\\nb")], value));
        assert_eq!(page.into_text().lines().skip(2).collect::<Vec<_>>(), [r#"up{name="a\"\\\nb"} 1"#]);
    }

    #[test]
    fn a_quantile_that_is_given_twice_stands_once() {
        let mut page = Page::default();
        page.add_summary("time", "Help.", &[], &[(99.9, 2.5), (99.9, 2.5)], Totals { count: 3, sum: 4.0 });
        let expected = [r#"time{quantile="99.9"} 2.5"#, "time_sum 4", "time_count 3"];
        assert_eq!(page.into_text().lines().skip(2).collect::<Vec<_>>(), expected);
    }
}
