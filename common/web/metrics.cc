#include "common/web/metrics.h"

#include <prometheus/text_serializer.h>

#include <limits>

namespace lhrs {

using prometheus::MetricType;

Metrics::Metrics(const std::string& role) : prefix_("lhrsfs_" + role + "_") {
  gauge("build_info", "Always 1, with the version.", 1, {{"version", LHRS_VERSION}});
}

prometheus::ClientMetric& Metrics::add(const std::string& name, const std::string& help,
                                       MetricType type, Labels labels) {
  auto family = std::ranges::find(families_, prefix_ + name, &prometheus::MetricFamily::name);
  if (family == families_.end())
    family = families_.insert(family, {prefix_ + name, help, type, {}});
  prometheus::ClientMetric& metric = family->metric.emplace_back();
  metric.label = std::move(labels);
  return metric;
}

void Metrics::count(const std::string& name, const std::string& help, double value) {
  add(name + "_total", help, MetricType::Counter, {}).counter.value = value;
}

void Metrics::gauge(const std::string& name, const std::string& help, double value, Labels labels) {
  add(name, help, MetricType::Gauge, std::move(labels)).gauge.value = value;
}

void Metrics::add_latencies(const Meters& meters, const std::string& help) {
  for (const auto& [operation, latencies] : meters.latencies) {
    auto& histogram =
        add("request_seconds", help, MetricType::Histogram, {{"operation", std::string(operation)}})
            .histogram;
    histogram.sample_sum = latencies.total.count();
    for (size_t i = 0; i < latencies.counts.size(); ++i) {
      histogram.sample_count += latencies.counts.at(i);
      const double bound = i < Latencies::kBounds.size()
                               ? std::chrono::duration<double>(Latencies::kBounds.at(i)).count()
                               : std::numeric_limits<double>::infinity();
      histogram.bucket.push_back({histogram.sample_count, bound});
    }
  }
}

void Metrics::add_refusals(const Meters& meters) {
  count("refused_connections", "Connections closed for a wrong secret, garbage or crowding.",
        meters.refused_connections);
  count("refused_requests", "Requests turned away because too many were waiting.",
        meters.refused_requests);
}

Document Metrics::document() const {
  return {"text/plain; version=0.0.4; charset=utf-8",
          prometheus::TextSerializer().Serialize(families_)};
}

}  // namespace lhrs
