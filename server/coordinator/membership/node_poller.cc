#include "server/coordinator/membership/node_poller.h"

#include <spdlog/spdlog.h>

namespace lhrs {
namespace {

constexpr Duration kPollEvery = 250ms;
constexpr Duration kHurriedPollEvery = 20ms;
constexpr int kPollsToJoin = 8;
constexpr Duration kProbeFor = 2s;

}  // namespace

NodePoller::NodePoller(Runtime& runtime, Caller& caller, ClusterState& cluster)
    : runtime_(runtime),
      caller_(caller),
      cluster_(cluster),
      reports_(cluster.map()),
      started_(runtime.now()),
      reported_(runtime) {}

// Counted in turns and not in time, so that a pause of this process does not use it up.
Task<> NodePoller::give_time_to_join() {
  for (int turn = 0; turn < kPollsToJoin; ++turn) co_await runtime_.sleep(kPollEvery);
}

void NodePoller::start() {
  awaiting_.spawn(give_time_to_join());
  for (const pb::NodeInfo& info : cluster_.map().node_list().nodes()) watch(id_of(info));
  hurry();
}

void NodePoller::watch(NodeId id, bool awaited) {
  if (!reports_.add(id, runtime_.now())) return;
  if (awaited) awaiting_.spawn(give_time_to_join());
  hastes_.try_emplace(id, Signal(runtime_));
  tasks_.spawn(keep_polling(id));
}

bool NodePoller::complete() const {
  return awaiting_.empty() ||
         std::ranges::all_of(reports_.nodes(), [](const auto& node) { return node.second.up; });
}

void NodePoller::hurry(NodeId id) {
  const auto haste = hastes_.find(id);
  if (haste == hastes_.end()) return;
  if (std::exchange(haste->second.until, runtime_.now() + kPollEvery) < runtime_.now())
    haste->second.begun.notify();
}

void NodePoller::hurry() {
  for (const auto& [id, entry] : reports_.nodes()) hurry(id);
}

void NodePoller::hurry(const pb::View& view) {
  for (const pb::Seat* seat : members_of(view)) hurry(node_of(*seat));
}

void NodePoller::grant_read_leases(GroupId group, bool grants) {
  if (grants) {
    granting_.insert(group);
  } else if (granting_.erase(group) > 0) {
    last_grant_[group] = runtime_.now();
  }
}

Time NodePoller::last_grant(GroupId group) const {
  const auto found = last_grant_.find(group);
  return found == last_grant_.end() ? started_ : found->second;
}

Task<> NodePoller::keep_polling(NodeId id) {
  const NodeReports::Entry& entry = reports_.node(id);
  Haste& haste = hastes_.at(id);
  for (bool logged_down = false; cluster_.map().node(id) != nullptr;) {
    const Time start = runtime_.now();
    Status polled = co_await poll(id);
    // A connection that was merely reset is no reason to change views.
    if (!polled && entry.up && runtime_.now() < start + 1s) polled = co_await poll(id);
    if (polled.is(Code::kRevoked)) cluster_.depose(polled.error());
    if (cluster_.deposed()) co_return;
    if (cluster_.map().node(id) == nullptr) break;
    if (polled && entry.report.disk_hangs()) polled = unavailable("its disk hangs");
    const bool was_up = entry.up;
    reports_.set_up(id, static_cast<bool>(polled), start, runtime_.now());
    if (!was_up && polled) spdlog::info("node {} is up", id);
    if (polled) {
      logged_down = false;
      judge_pace(id);
    } else if ((was_up || (awaiting_.empty() && runtime_.now() > entry.down_since + 1s)) &&
               !std::exchange(logged_down, true)) {
      if (entry.report.stopping()) {
        spdlog::info("node {} has stopped", id);
      } else {
        spdlog::warn("node {} is down: {}", id, polled.error().message);
      }
    }
    reported_.notify();
    co_await runtime_.sleep(kHurriedPollEvery);
    if (runtime_.now() >= haste.until) co_await haste.begun.wait(start + kPollEvery);
  }
  reports_.remove(id);
  hastes_.erase(id);
}

void NodePoller::judge_pace(NodeId id) {
  const Lag& lag = reports_.node(id).lag;
  const bool lagged = lag.lags();
  if (reports_.judge_pace(id, runtime_.now(), runtime_.limits().slow_for))
    probes_until_ = runtime_.now() + kProbeFor;
  if (lag.lags() && !lagged) spdlog::warn("node {} is far slower than the others", id);
  if (lagged && !lag.lags()) spdlog::info("node {} keeps up again", id);
}

Task<Status> NodePoller::poll(NodeId id) {
  const NodeReports::Entry& entry = reports_.node(id);
  const ClusterMap& map = cluster_.map();
  if (const auto deposed = cluster_.deposed()) co_return *deposed;
  if (map.node(id) == nullptr) co_return unavailable("drained");
  pb::Request request;
  pb::Poll& poll = *request.mutable_poll();
  poll.set_term(raw(cluster_.term()));
  poll.set_volume(map.volume().id());
  poll.set_clock(entry.report.clock());
  poll.set_boot(entry.report.boot());
  poll.set_last_report(entry.report.number());
  poll.set_probe_disk(runtime_.now() < probes_until_);
  if (on_poll) on_poll(poll);
  poll.set_folder_id(map.node(id)->folder_id());
  *poll.mutable_map() = map.changes_since(entry.report.map_version());
  poll.set_map_since(entry.report.map_version());
  for (const GroupId group : granting_) {
    if (entry.members.contains(group) && map.view(group) != nullptr)
      *poll.add_below_quorum() = *map.view(group);
  }
  const Time asked_at = runtime_.now();
  CO_LET(Response response, co_await caller_.call(map.node(id), std::move(request)));
  reports_.take(id, std::move(*response.reply.mutable_report()), asked_at, runtime_.now());
  // A node that has restarted needs the whole map before it is of use.
  co_return entry.report.map_version() == 0 ? co_await this->poll(id) : Ok{};
}

}  // namespace lhrs
