#include "server/coordinator/upgrader.h"

#include <spdlog/spdlog.h>

#include "common/addressing/features.h"

namespace lhrs {
namespace {

constexpr Duration kTimeForNodes = 20s;

}  // namespace

bool merge_formats(const pb::Volume& theirs, pb::Volume& ours) {
  const auto formats = [&] {
    return std::tuple(ours.node_format(), ours.client_format(), ours.format());
  };
  const auto before = formats();
  ours.set_node_format(std::max(ours.node_format(), theirs.node_format()));
  ours.set_client_format(std::max(ours.client_format(), theirs.client_format()));
  ours.set_format(std::max(ours.format(), theirs.format()));
  return formats() != before;
}

std::vector<pb::NodeInfo> Upgrader::old_nodes() const {
  std::vector<pb::NodeInfo> nodes;
  std::ranges::copy_if(cluster_.map().node_list().nodes(), std::back_inserter(nodes),
                       [](const pb::NodeInfo& info) { return info.format() < kFormat; });
  return nodes;
}

Task<> Upgrader::run() {
  const pb::Volume& volume = cluster_.map().volume();
  if (volume.node_format() < kFormat) {
    co_await cluster_.changed().until([this] { return old_nodes().empty(); });
    co_await cluster_.commit({}, [](pb::Volume& next) { next.set_node_format(kFormat); });
    spdlog::info("all nodes know format {}", kFormat);
  }
  if (volume.format() >= kFormat) co_return;
  co_await cluster_.changed().until([&] { return volume.client_format() >= kFormat; });
  // A node that is down serves again only after it has been handed the map.
  const auto refuses_old_clients = [version = volume.version()](const auto& node) {
    return !node.second.up || node.second.report.stored_version() >= version;
  };
  co_await poller_.reported().until([&] {
    return poller_.complete() && std::ranges::all_of(reports_.nodes(), refuses_old_clients);
  });
  co_await cluster_.commit({}, [](pb::Volume& next) {
    next.set_format(kFormat);
    next.set_rules_version(next.version());
  });
  spdlog::info("the volume has format {}", kFormat);
}

Task<Result<pb::Upgraded>> Upgrader::upgrade() {
  const pb::Volume& volume = cluster_.map().volume();
  const Time start = runtime_.now();
  pb::Upgraded outcome;
  outcome.set_former_format(stored_format(volume.format()));
  outcome.set_format(outcome.former_format());
  if (volume.client_format() < kFormat) {
    poller_.hurry();
    co_await poller_.reported().until([&] {
      return std::ranges::all_of(reports_.nodes(), [start](const auto& node) {
        return !node.second.up || node.second.asked_at > start;
      });
    });
    for (pb::NodeInfo& info : old_nodes()) *outcome.add_old_nodes() = std::move(info);
    for (std::string& peer : server_.old_peers()) outcome.add_old_clients(std::move(peer));
    for (const auto& [id, node] : reports_.nodes()) {
      if (node.up) outcome.mutable_old_clients()->MergeFrom(node.report.old_clients());
    }
    if (outcome.old_nodes_size() + outcome.old_clients_size() > 0) co_return outcome;
    co_await cluster_.commit({}, [](pb::Volume& next) { next.set_client_format(kFormat); });
    poller_.hurry();
  }
  if (!co_await cluster_.changed().until([&] { return volume.format() >= kFormat; },
                                         start + kTimeForNodes))
    co_return unavailable("not all nodes have stored the upgrade yet; it goes on by itself");
  outcome.set_format(kFormat);
  co_return outcome;
}

}  // namespace lhrs
