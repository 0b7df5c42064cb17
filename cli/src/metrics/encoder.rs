//! Writes gauges, counters and histograms in the Prometheus text format.

use std::fmt;
use std::time::Duration;

use lockward_core::counters::{Histogram, Requests};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

pub(super) fn render(snapshot: impl Collector) -> String {
    let mut registry = Registry::default();
    let mut text = String::new();
    registry.register_collector(Box::new(snapshot));
    // Writing to a string cannot fail.
    _ = prometheus_text::encode(&mut text, &registry);
    text
}

/// The `/metrics` page under construction. The encoder appends `_total` to each counter's name.
pub(crate) struct Page<'a>(DescriptorEncoder<'a>);

impl<'a> Page<'a> {
    pub(crate) fn new(encoder: DescriptorEncoder<'a>) -> Self {
        Self(encoder)
    }

    pub(crate) fn gauge(&mut self, name: &str, help: &str, value: usize) -> fmt::Result {
        self.0.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&(value as i64))
    }

    pub(crate) fn seconds(
        &mut self,
        name: &str,
        help: &str,
        value: Option<Duration>,
    ) -> fmt::Result {
        let seconds = value.unwrap_or_default().as_secs_f64();
        self.0.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&seconds)
    }

    pub(crate) fn counter(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        metric.encode_counter::<NoLabelSet, _, u64>(&value, None)
    }

    pub(crate) fn counters(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'static str, u64)>,
    ) -> fmt::Result {
        self.family(name, help, values.into_iter().map(|(text, value)| ([(label, text)], value)))
    }

    pub(crate) fn requests(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        requests: &Requests,
    ) -> fmt::Result {
        let labelled =
            |(procedure, result, count)| ([("procedure", procedure), (label, result)], count);
        self.family(name, help, requests.counts().map(labelled))
    }

    fn family<'l, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        values: impl Iterator<Item = ([(&'l str, &'static str); N], u64)>,
    ) -> fmt::Result {
        let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        for (labels, value) in values {
            metric.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&value, None)?;
        }
        Ok(())
    }

    pub(crate) fn histogram(
        &mut self,
        name: &str,
        help: &str,
        histogram: &Histogram,
    ) -> fmt::Result {
        // The encoder writes `f64::MAX` as +Inf.
        let bucket = |(bound, count): (Option<Duration>, _)| {
            (bound.map_or(f64::MAX, |b| b.as_secs_f64()), count)
        };
        let buckets: Vec<_> = histogram.buckets().map(bucket).collect();
        let mut metric = self.0.encode_descriptor(name, help, None, MetricType::Histogram)?;
        metric.encode_histogram::<NoLabelSet>(
            histogram.sum().as_secs_f64(),
            histogram.count(),
            &buckets,
            None,
        )
    }
}
