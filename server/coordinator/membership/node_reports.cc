#include "server/coordinator/membership/node_reports.h"

namespace lhrs {
namespace {

constexpr size_t kPollsToJudge = 9;

bool same_standing(const pb::MemberReport& a, const pb::MemberReport& b) {
  const auto standing = [](const pb::MemberReport& report) {
    return std::tuple(report.position(), report.running_epoch(), report.joined_epoch(),
                      report.whole(), report.repairing(), report.out_of_room(),
                      report.has_holdings(), report.unheard_size());
  };
  return standing(a) == standing(b);
}

// The median; 0 until there are enough.
Duration poll_time(const NodeReports::Entry& entry) {
  if (entry.latencies.size() < kPollsToJudge) return {};
  std::array<Duration, kPollsToJudge> sorted{};
  std::ranges::partial_sort_copy(entry.latencies, sorted);
  return sorted[kPollsToJudge / 2];
}

Duration sync_time(const NodeReports::Entry& entry) {
  return std::chrono::microseconds(std::min<uint64_t>(entry.report.sync_us(), UINT32_MAX));
}

Duration request_time(const NodeReports::Entry& entry) {
  return std::chrono::microseconds(std::min<uint64_t>(entry.report.request_us(), UINT32_MAX));
}

// By more than an eighth.
bool differs_much(uint64_t a, uint64_t b) {
  const auto [less, more] = std::minmax(a, b);
  return more - less > more / 8;
}

}  // namespace

bool NodeReports::add(NodeId id, Time now) {
  const auto [entry, added] = nodes_.try_emplace(id);
  if (!added) return false;
  entry->second.down_since = now;
  by_id_[id] = &entry->second;
  return true;
}

void NodeReports::remove(NodeId id) {
  by_id_.erase(id);
  nodes_.erase(id);
}

void NodeReports::set_up(NodeId id, bool up, Time start, Time now) {
  Entry& entry = nodes_.at(id);
  entry.disk_hangs = entry.report.disk_hangs() && entry.asked_at >= start;
  if (entry.up != up) {
    changed_at_ = now;
    ++revision_;
  }
  if (entry.up && !up) entry.down_since = now;
  entry.up = up;
}

const NodeReports::Entry& NodeReports::node(NodeId id) const {
  static const Entry unknown;
  const auto found = by_id_.find(id);
  return found == by_id_.end() ? unknown : *found->second;
}

const pb::BucketReport& NodeReports::bucket(GroupId group, uint32_t column) const {
  const auto found = buckets_.find({group, column});
  return found == buckets_.end() ? pb::BucketReport::default_instance() : found->second;
}

const pb::BucketReport& NodeReports::bucket(FileId file, uint32_t number) const {
  const GroupId group = map_.group_of(file, BucketId{number});
  return bucket(group, number % group.size);
}

uint64_t NodeReports::parity_bytes(GroupId group) const {
  const auto found = parity_bytes_.find(group);
  return found == parity_bytes_.end() ? 0 : found->second;
}

const pb::MemberReport* NodeReports::member(GroupId group, const pb::Seat& seat) const {
  const Entry& entry = node(seat);
  const auto found = entry.members.find(group);
  const bool held = found != entry.members.end() && found->second.position() == seat.position();
  return entry.up && held ? &found->second : nullptr;
}

bool NodeReports::all_have_stored(uint64_t version) const {
  return std::ranges::all_of(map_.node_list().nodes(), [&](const pb::NodeInfo& info) {
    const Entry& entry = node(id_of(info));
    return entry.up ? entry.report.stored_version() >= version : info.draining();
  });
}

size_t NodeReports::have_stored(uint64_t version) const {
  return std::ranges::count_if(nodes_, [version](const auto& node) {
    return node.second.report.stored_version() >= version;
  });
}

Duration NodeReports::usual(Duration (*measure)(const Entry&)) const {
  std::vector<Duration> times;
  for (const auto& [id, entry] : nodes_) {
    if (entry.up && measure(entry) > 0s) times.push_back(measure(entry));
  }
  std::ranges::sort(times);
  return times.empty() ? 0s : times[(times.size() - 1) / 2];
}

std::set<NodeId> NodeReports::slow_nodes() const {
  constexpr Duration kLeastSlow = 15ms;
  constexpr int kTimesSlower = 5;
  const Duration limit = std::max(kLeastSlow, kTimesSlower * usual(poll_time));
  std::set<NodeId> slow;
  for (const auto& [id, entry] : nodes_) {
    if (entry.up && (entry.lag.lags() || poll_time(entry) > limit)) slow.insert(id);
  }
  return slow;
}

bool NodeReports::judge_pace(NodeId id, Time now, Duration patience) {
  Entry& entry = nodes_.at(id);
  // A node may answer late because its thread waits for a disk that is merely busy.
  const Duration delay = poll_time(entry) - (sync_time(entry) - request_time(entry));
  const bool is_doubtful = std::max(request_time(entry), delay) > Lag::kLeastTime / 2;
  // Its disk gets credit for its load, and the others' do not: theirs may be the same disk.
  const Lag::Pace pace = !is_doubtful
                             ? Lag::Pace::kUsual
                             : std::max(Lag::pace_of(request_time(entry), usual(sync_time)),
                                        Lag::pace_of(delay, usual(poll_time)));
  const bool lagged = entry.lag.lags();
  entry.lag.note(pace, now, patience);
  if (entry.lag.lags() != lagged) {
    changed_at_ = now;
    ++revision_;
  }
  return is_doubtful || entry.lag.lags();
}

void NodeReports::Traffic::note(Time now, const pb::Report& report) {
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

void NodeReports::take(NodeId id, pb::Report report, Time asked_at, Time now) {
  Entry& entry = nodes_.at(id);
  entry.asked_at = asked_at;
  entry.latencies.push_back(now - asked_at);
  if (entry.latencies.size() > kPollsToJudge) entry.latencies.pop_front();
  if (report.boot() == entry.report.boot()) {
    fetched_bytes_ += report.fetched_bytes() - entry.report.fetched_bytes();
  } else {
    changed_at_ = now;
  }
  entry.traffic.note(now, report);
  if (!report.partial() || !report.gone().empty() || report.stopping() ||
      report.capacity() != entry.report.capacity() ||
      differs_much(report.free(), entry.noted_free)) {
    entry.noted_free = report.free();
    ++revision_;
  }
  google::protobuf::RepeatedPtrField<pb::MemberReport> changed;
  changed.Swap(report.mutable_members());
  entry.report = std::move(report);
  if (!entry.report.partial()) entry.members.clear();
  for (const pb::Group& group : entry.report.gone()) entry.members.erase(id_of(group));
  for (pb::MemberReport& news : changed) {
    const GroupId group = id_of(news.group());
    pb::MemberReport& member = entry.members[group];
    if (!same_standing(member, news)) ++revision_;
    member = std::move(news);
    const pb::View* view = map_.view(group);
    if (view == nullptr || member.joined_epoch() < view->epoch()) continue;
    if (member.whole() && member.position() >= group.size)
      parity_bytes_[group] = member.stored_bytes();
    for (const pb::BucketReport& bucket : member.buckets()) {
      buckets_[{group, bucket.column()}] = bucket;
    }
  }
}

}  // namespace lhrs
