#include "server/monitor/daemon_metrics.h"

#include "common/base/ids.h"
#include "common/command/words.h"
#include "common/web/metrics.h"

namespace lhrs {
namespace {

constexpr const char* kLatencyHelp = "From the arrival of a request to its answer.";

void add_volume(Metrics& metrics, const pb::VolumeStatus& status) {
  metrics.gauge("tolerates", "How many more failure domains may be lost.", status.tolerates());
  for (const std::string health : {"ok", "degraded", "unavailable"}) {
    metrics.gauge("health", "1 for the volume's health, and 0 for the others.",
                  health == health_of(status) ? 1 : 0, {{"health", health}});
  }
  metrics.gauge("free_bytes", "What users can still store, after parity.", status.free_bytes());
  metrics.gauge("snapshots", "Snapshots of the volume.", status.snapshots());
  metrics.gauge("snapshot_bytes", "What only snapshots hold, without parity.",
                status.snapshot_bytes());
  metrics.gauge("last_snapshot_timestamp_seconds",
                "When the newest snapshot was taken; 0 for none.",
                Duration(status.last_snapshot_time()) / 1s);
  metrics.gauge("trash_bytes", "The sizes of the files in the trash.", status.trash_bytes());
  metrics.gauge("blocked_tasks", "Work that waits for the operator.", status.blocked_size());
  metrics.gauge("rebuilding_buckets", "Buckets that are being rebuilt or moved.",
                status.rebuild().buckets());
  metrics.gauge("rebuild_remaining_bytes", "What those have yet to fetch.",
                status.rebuild().total_bytes() - status.rebuild().done_bytes());
  for (int number = 0; number < status.files_size(); ++number) {
    const pb::FileStatus& file = status.files(number);
    const Metrics::Labels name{{"file", name_of(static_cast<FileId>(number))}};
    metrics.gauge("data_buckets", "Data buckets of a file.", file.data_buckets(), name);
    metrics.gauge("parity_buckets", "Parity buckets of a file.", file.parity_buckets(), name);
    metrics.gauge("records", "Records of a file.", file.records(), name);
    metrics.gauge("data_bytes", "Bytes in a file's records.", file.data_bytes(), name);
    metrics.gauge("parity_bytes", "Bytes of a file's parity.", file.parity_bytes(), name);
  }
  for (const pb::NodeStatus& node : status.nodes()) {
    const Metrics::Labels id{{"node", std::to_string(node.info().id())}};
    metrics.gauge("node_up", "1 if the node answers, and its disk too.", node.up() ? 1 : 0, id);
    metrics.gauge("node_disk_hangs", "1 if it is left out because its disk hangs.",
                  node.disk_hangs() ? 1 : 0, id);
    metrics.gauge("node_awaited", "1 if groups wait for writes that only it may hold.",
                  std::ranges::count(status.awaited_nodes(), node.info().id()), id);
    metrics.gauge("node_dropped_writes", "Records whose last writes only it had, and were dropped.",
                  node.dropped_writes(), id);
    metrics.gauge("node_slow", "1 if it answers far later than the others.", node.slow() ? 1 : 0,
                  id);
    metrics.gauge("node_used_bytes", "What a node's buckets hold.", node.used_bytes(), id);
    metrics.gauge("node_free_bytes", "What a node can still take.", node.free_bytes(), id);
    metrics.gauge("node_capacity_bytes", "The size of a node's disk.", node.capacity(), id);
  }
}

}  // namespace

Document node_metrics(const Meters& meters) {
  Metrics metrics("node");
  metrics.add_latencies(meters, kLatencyHelp);
  metrics.add_refusals(meters);
  metrics.count("read_bytes", "Bytes of records sent to clients.", meters.read_bytes);
  metrics.count("written_bytes", "Bytes of records taken from clients, without parity.",
                meters.written_bytes);
  metrics.count("forwards", "Requests passed on to another bucket.", meters.forwards);
  metrics.count("degraded_reads", "Records that had to be decoded to be read.",
                meters.degraded_reads);
  metrics.count("repaired_records", "Records fetched for a repair, a rebuild or a move.",
                meters.repaired_records);
  return metrics.document();
}

Document coordinator_metrics(const Meters& meters, const Result<pb::VolumeStatus>& status) {
  Metrics metrics("coordinator");
  metrics.add_latencies(meters, kLatencyHelp);
  metrics.add_refusals(meters);
  metrics.gauge("leading", "1 if this coordinator leads, and knows the volume's state.",
                status ? 1 : 0);
  if (status) add_volume(metrics, *status);
  return metrics.document();
}

}  // namespace lhrs
