#pragma once

#include <prometheus/metric_family.h>

#include "common/runtime/meters.h"
#include "common/web/http_server.h"

namespace lhrs {

// One scrape, for Prometheus.
class Metrics {
 public:
  using Labels = std::vector<prometheus::ClientMetric::Label>;

  // Each name starts with the role: node, coordinator or mount.
  explicit Metrics(const std::string& role);

  void count(const std::string& name, const std::string& help, double value);
  void gauge(const std::string& name, const std::string& help, double value, Labels labels = {});
  void add_latencies(const Meters& meters, const std::string& help);
  void add_refusals(const Meters& meters);
  Document document() const;

 private:
  prometheus::ClientMetric& add(const std::string& name, const std::string& help,
                                prometheus::MetricType type, Labels labels);

  std::string prefix_;
  std::vector<prometheus::MetricFamily> families_;
};

}  // namespace lhrs
