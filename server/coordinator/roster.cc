#include "server/coordinator/roster.h"

#include <spdlog/spdlog.h>

namespace lhrs {
namespace {

constexpr Duration kPollEvery = 250ms;
constexpr Duration kHurriedPollEvery = 20ms;
constexpr int kPollsToJoin = 8;
constexpr size_t kPollsToJudge = 9;

// Adds an entry with only the id if there is none.
pb::NodeInfo& entry_in(pb::Roll& roll, uint32_t id) {
  auto& nodes = *roll.mutable_nodes();
  const auto place = std::ranges::lower_bound(nodes, id, {}, &pb::NodeInfo::id) - nodes.begin();
  if (place == nodes.size() || nodes[place].id() != id) {
    nodes.Add()->set_id(id);
    std::rotate(nodes.pointer_begin() + place, nodes.pointer_end() - 1, nodes.pointer_end());
  }
  return nodes[place];
}

// True if `ours` has changed.
bool merge_roll(const pb::Roll& theirs, pb::Roll& ours) {
  const size_t size_before = ours.ByteSizeLong();
  const auto is_drained = [&](uint32_t id) { return std::ranges::count(ours.drained(), id) > 0; };
  for (const pb::NodeInfo& info : theirs.nodes()) {
    if (is_drained(info.id())) continue;
    pb::NodeInfo& known = entry_in(ours, info.id());
    if (known.address().empty()) known = info;
    if (info.draining()) known.set_draining(true);
  }
  for (const uint32_t id : theirs.drained()) {
    // It may have a seat in a view that is not the last, so it leaves as any other does.
    if (std::ranges::binary_search(ours.nodes(), id, {}, &pb::NodeInfo::id)) {
      entry_in(ours, id).set_draining(true);
    } else if (!is_drained(id)) {
      ours.add_drained(id);
    }
  }
  return ours.ByteSizeLong() != size_before;
}

}  // namespace

Roster::Roster(Runtime& runtime, Caller& caller, Ledger& ledger)
    : runtime_(runtime),
      caller_(caller),
      ledger_(ledger),
      started_(runtime.now()),

      admitting_(runtime),
      reported_(runtime) {}

// Counted in turns and not in time, so that a pause of this process does not use it up.
Task<> Roster::give_time_to_join() {
  for (int turn = 0; turn < kPollsToJoin; ++turn) co_await runtime_.sleep(kPollEvery);
}

void Roster::start() {
  awaiting_.spawn(give_time_to_join());
  for (const pb::NodeInfo& info : ledger_.map().roll().nodes()) watch(NodeId{info.id()});
  hurry();
}

void Roster::watch(NodeId id) {
  const auto [entry, added] = nodes_.try_emplace(id);
  if (!added) return;
  entry->second.down_since = runtime_.now();
  by_id_[raw(id)] = &entry->second;
  hastes_.try_emplace(id, Signal(runtime_));
  tasks_.spawn(keep_polling(id));
}

const Roster::Entry& Roster::node(uint32_t id) const {
  static const Entry unknown;
  const auto found = by_id_.find(id);
  return found == by_id_.end() ? unknown : *found->second;
}

bool Roster::complete() const {
  return awaiting_.empty() ||
         std::ranges::all_of(nodes_, [](const auto& node) { return node.second.up; });
}

const pb::BucketReport& Roster::bucket(GroupId group, uint32_t column) const {
  const auto found = buckets_.find({group, column});
  return found == buckets_.end() ? pb::BucketReport::default_instance() : found->second;
}

const pb::BucketReport& Roster::bucket(FileId file, uint32_t number) const {
  const GroupId group = ledger_.map().group_of(file, BucketId{number});
  return bucket(group, number % group.size);
}

uint64_t Roster::parity_bytes(GroupId group) const {
  const auto found = parity_bytes_.find(group);
  return found == parity_bytes_.end() ? 0 : found->second;
}

const pb::MemberReport* Roster::member(GroupId group, const pb::Seat& seat) const {
  const Entry& entry = node(seat.node());
  const auto found = entry.members.find(group);
  const bool held = found != entry.members.end() && found->second->position() == seat.position();
  return entry.up && held ? found->second : nullptr;
}

bool Roster::all_have_stored(uint64_t version) const {
  return std::ranges::all_of(ledger_.map().roll().nodes(), [&](const pb::NodeInfo& info) {
    const Entry& entry = node(info.id());
    return entry.up ? entry.report.stored_version() >= version : info.draining();
  });
}

bool Roster::half_have_stored(uint64_t version) const {
  const auto stored = std::ranges::count_if(nodes_, [version](const auto& node) {
    return node.second.report.stored_version() >= version;
  });
  return 2 * stored >= std::ssize(nodes_);
}

std::set<uint32_t> Roster::slow_nodes() const {
  constexpr Duration kLeastSlow = 15ms;
  constexpr int kTimesSlower = 5;
  std::vector<std::pair<Duration, uint32_t>> medians;
  for (const auto& [id, entry] : nodes_) {
    if (!entry.up || entry.latencies.size() < kPollsToJudge) continue;
    std::vector sorted(entry.latencies.begin(), entry.latencies.end());
    std::ranges::sort(sorted);
    medians.emplace_back(sorted[sorted.size() / 2], raw(id));
  }
  std::ranges::sort(medians);
  std::set<uint32_t> slow;
  for (const auto& [median, id] : medians) {
    if (median > std::max(kLeastSlow, kTimesSlower * medians[(medians.size() - 1) / 2].first))
      slow.insert(id);
  }
  return slow;
}

void Roster::set_excusing(bool excusing) {
  if (excusing_) last_excuse_ = runtime_.now();
  if (!std::exchange(excusing_, excusing) && excusing) hurry();
}

void Roster::hurry(NodeId id) {
  const auto haste = hastes_.find(id);
  if (haste == hastes_.end()) return;
  if (std::exchange(haste->second.until, runtime_.now() + kPollEvery) < runtime_.now())
    haste->second.begun.notify();
}

void Roster::hurry() {
  for (const auto& [id, entry] : nodes_) hurry(id);
}

void Roster::hurry(const pb::View& view) {
  for (const pb::Seat* seat : members_of(view)) hurry(NodeId{seat->node()});
}

void Roster::set_stranded(GroupId group, bool stranded) {
  if (stranded) {
    stranded_.insert(group);
  } else if (stranded_.erase(group) > 0) {
    last_grant_[group] = runtime_.now();
  }
}

Time Roster::last_grant(GroupId group) const {
  const auto found = last_grant_.find(group);
  return found == last_grant_.end() ? started_ : found->second;
}

Result<uint32_t> Roster::identify(const pb::NodeInfo& info) const {
  const auto& known = ledger_.map().roll().nodes();
  const auto& drained = ledger_.map().roll().drained();
  if (std::ranges::count(drained, info.id()) > 0) {
    return Error{Code::kRevoked,
                 fmt::format("node {} has been drained; its folder can be deleted", info.id())};
  }
  auto same = std::ranges::find_if(known, [&](const pb::NodeInfo& other) {
    return info.id() != 0 ? other.id() == info.id() : other.folder_id() == info.folder_id();
  });
  if (same == known.end() && info.id() == 0) {
    // An empty folder in the place of a lost one takes over its seats.
    same = std::ranges::find_if(known, [&](const pb::NodeInfo& other) {
      return other.host() == info.host() && other.dir() == info.dir() && !node(other.id()).up;
    });
  }
  if (same == known.end()) {
    if (info.id() != 0) return info.id();
    return 1 + std::max(known.empty() ? 0 : known.rbegin()->id(),
                        drained.empty() ? 0 : std::ranges::max(drained));
  }
  if (same->address() != info.address() && node(same->id()).up) {
    return unavailable(
        fmt::format("node {} is running at {}; stop one of the two", same->id(), same->address()));
  }
  return same->id();
}

Task<Result<NodeId>> Roster::admit(pb::Register request) {
  const Lock::Guard guard = co_await admitting_.exclusive();
  const ClusterMap& map = ledger_.map();
  if (request.has_volume() && request.volume().id() != map.volume().id()) {
    co_return invalid("this folder belongs to another volume; check --coordinator and --dir");
  }
  if (request.term() > ledger_.term()) {
    ledger_.depose({Code::kRevoked, "a later coordinator has led this volume"});
    co_return unavailable("this coordinator is deposed");
  }
  pb::NodeInfo& info = *request.mutable_node();
  CO_LET(const uint32_t id, identify(info));
  info.set_id(id);
  std::vector<pb::View> newer;
  for (const pb::View& view : request.views()) {
    const auto known = map.views().find(id_of(view.group()));
    if (known == map.views().end() || view.epoch() > known->second.epoch()) newer.push_back(view);
  }
  const pb::NodeInfo* known = map.node(NodeId{id});
  info.set_draining(known != nullptr && known->draining());
  const bool changed = known == nullptr || known->SerializeAsString() != info.SerializeAsString();
  if (!newer.empty()) co_await ledger_.commit(std::move(newer));
  if (changed) {
    co_await ledger_.commit({}, {}, [&](pb::Roll& roll) {
      if (std::ranges::count(roll.drained(), id) > 0) return;
      pb::NodeInfo& entry = entry_in(roll, id);
      info.set_draining(entry.draining());
      entry = info;
    });
  }
  watch(NodeId{id});
  co_await learn_roll(request.roll());
  hurry();
  co_return NodeId{id};
}

// After a coordinator has rebuilt its state, a node may know of nodes and drains that it does not.
Task<> Roster::learn_roll(const pb::Roll& theirs) {
  const pb::Roll& ours = ledger_.map().roll();
  if (pb::Roll trial = ours; !merge_roll(theirs, trial)) co_return;
  co_await ledger_.commit({}, {}, [&](pb::Roll& roll) { merge_roll(theirs, roll); });
  for (const pb::NodeInfo& info : ours.nodes()) {
    if (!nodes_.contains(NodeId{info.id()})) awaiting_.spawn(give_time_to_join());
    watch(NodeId{info.id()});
  }
}

Task<> Roster::keep_polling(NodeId id) {
  Entry& entry = nodes_[id];
  Haste& haste = hastes_.at(id);
  for (bool logged_down = false; ledger_.map().node(id) != nullptr;) {
    const Time start = runtime_.now();
    Status polled = co_await poll(id);
    // A connection that was merely reset is no reason to change views.
    if (!polled && entry.up && runtime_.now() < start + 1s) polled = co_await poll(id);
    if (polled.is(Code::kRevoked)) ledger_.depose(polled.error());
    if (ledger_.deposed()) co_return;
    if (ledger_.map().node(id) == nullptr) break;
    if (polled && entry.report.disk_hangs()) polled = unavailable("its disk hangs");
    entry.disk_hangs = entry.report.disk_hangs() && entry.asked_at >= start;
    if (entry.up != static_cast<bool>(polled)) changed_at_ = runtime_.now();
    if (entry.up && !polled) entry.down_since = runtime_.now();
    if (!entry.up && polled) spdlog::info("node {} is up", raw(id));
    if (polled) {
      logged_down = false;
    } else if ((entry.up || (awaiting_.empty() && runtime_.now() > entry.down_since + 1s)) &&
               !std::exchange(logged_down, true)) {
      if (entry.report.stopping()) {
        spdlog::info("node {} has stopped", raw(id));
      } else {
        spdlog::warn("node {} is down: {}", raw(id), polled.error().message);
      }
    }
    entry.up = static_cast<bool>(polled);
    reported_.notify();
    co_await runtime_.sleep(kHurriedPollEvery);
    if (runtime_.now() >= haste.until) co_await haste.begun.wait(start + kPollEvery);
  }
  by_id_.erase(raw(id));
  nodes_.erase(id);
  hastes_.erase(id);
}

Task<Status> Roster::poll(NodeId id) {
  Entry& entry = nodes_[id];
  const ClusterMap& map = ledger_.map();
  if (const auto deposed = ledger_.deposed()) co_return *deposed;
  if (map.node(id) == nullptr) co_return unavailable("drained");
  pb::Request request;
  pb::Poll& poll = *request.mutable_poll();
  poll.set_term(ledger_.term());
  poll.set_volume(map.volume().id());
  poll.set_clock(entry.report.clock());
  poll.set_boot(entry.report.boot());
  poll.set_excused(excusing_);
  poll.set_parity_is_full(parity_is_full);
  poll.set_folder_id(map.node(id)->folder_id());
  *poll.mutable_map() = map.changes_since(entry.report.map_version());
  poll.set_map_since(entry.report.map_version());
  for (const GroupId group : stranded_) {
    if (entry.members.contains(group) && map.view(group) != nullptr)
      *poll.add_stranded() = *map.view(group);
  }
  const Time asked_at = runtime_.now();
  CO_LET(Response response, co_await caller_.call(map.node(id), std::move(request)));
  entry.asked_at = asked_at;
  entry.latencies.push_back(runtime_.now() - asked_at);
  if (entry.latencies.size() > kPollsToJudge) entry.latencies.pop_front();
  take(entry, std::move(*response.reply.mutable_report()));
  // A node that has restarted needs the whole map before it is of use.
  co_return entry.report.map_version() == 0 ? co_await this->poll(id) : Ok{};
}

void Roster::Traffic::note(Time now, const pb::Report& report) {
  const bool same_run = std::exchange(boot_, report.boot()) == report.boot();
  if (same_run && now < since_ + 2s) return;
  const double seconds = std::chrono::duration<double>(now - since_).count();
  read_rate = same_run ? static_cast<uint64_t>((report.read_bytes() - read_bytes_) / seconds) : 0;
  write_rate =
      same_run ? static_cast<uint64_t>((report.written_bytes() - written_bytes_) / seconds) : 0;
  since_ = now;
  read_bytes_ = report.read_bytes();
  written_bytes_ = report.written_bytes();
}

void Roster::take(Entry& entry, pb::Report report) {
  if (report.boot() == entry.report.boot()) {
    fetched_bytes_ += report.fetched_bytes() - entry.report.fetched_bytes();
  } else {
    changed_at_ = runtime_.now();
  }
  entry.traffic.note(runtime_.now(), report);
  entry.report = std::move(report);
  entry.members.clear();
  for (const pb::MemberReport& member : entry.report.members()) {
    const GroupId group = id_of(member.group());
    entry.members[group] = &member;
    const pb::View* view = ledger_.map().view(group);
    if (view == nullptr || member.joined_epoch() < view->epoch()) continue;
    if (member.whole() && member.position() >= group.size)
      parity_bytes_[group] = member.stored_bytes();
    for (const pb::BucketReport& bucket : member.buckets()) {
      buckets_[{group, bucket.column()}] = bucket;
    }
  }
}

}  // namespace lhrs
