#include "server/daemon/etcd_space.h"

#include <spdlog/spdlog.h>

#include <boost/json.hpp>

namespace lhrs {
namespace {

namespace json = boost::json;

constexpr int64_t kDefaultQuota = 2 * kGiB;  // etcd's own
// A member that is silent for this long is passed over.
constexpr Duration kMemberTime = 1s;
// For compaction and defragmentation. etcd goes on with one that takes longer.
constexpr Duration kRemedyTime = 30s;

bool has_space_alarm(const json::value& status) {
  return json::serialize(field_at(status, "/errors")).find("NOSPACE") != std::string::npos;
}

int64_t bytes_in_use(const json::value& status) { return number_at(status, "/dbSizeInUse"); }

// The answer to a physical compaction comes when the pages are free.
json::object compaction(int64_t revision) { return {{"revision", revision}, {"physical", true}}; }

// It is as good if the history was gone already.
Status compacted(const EtcdClient::Answer& answer) {
  if (answer || answer.is(Code::kOutdated)) return Ok{};
  return answer.error();
}

Error full_of_keys() {
  return {Code::kNoSpace,
          "etcd is full even without its history; raise its --quota-backend-bytes, or delete keys "
          "of its other users"};
}

}  // namespace

Task<Status> EtcdSpace::tend() {
  if (runtime_.now() >= next_quota_reading_) co_await read_quotas();
  {
    const Lock::Guard guard = co_await lock_.exclusive();
    CO_LET(const json::value status, co_await etcd_.call("maintenance/status", {}));
    if (!has_space_alarm(status)) co_return co_await compact_if_short(status);
  }
  co_return co_await recover();
}

Task<EtcdClient::Answer> EtcdSpace::change(std::string path, json::object body) {
  co_await make_room(json::serialize(body).size());
  EtcdClient::Answer answer = co_await etcd_.call(path, body);
  if (!answer.is(Code::kNoSpace)) co_return answer;
  CO_TRY(co_await recover());
  co_return co_await etcd_.call(path, body);
}

// A burst of writes can fill a small quota between two calls of tend().
Task<> EtcdSpace::make_room(size_t bytes) {
  constexpr int64_t kLooksPerQuota = 32;
  written_ += static_cast<int64_t>(bytes);
  if (written_ < smallest_quota() / kLooksPerQuota) co_return;
  const Lock::Guard guard = co_await lock_.exclusive();
  // If this fails, the write may still fit, and tend() reports a fault that lasts.
  if (const auto status = co_await etcd_.call("maintenance/status", {}))
    std::ignore = co_await compact_if_short(*status);
}

// Ends the alarm, unless etcd is full of keys that are in use.
Task<Status> EtcdSpace::recover() {
  const Lock::Guard guard = co_await lock_.exclusive();
  if (runtime_.now() < full_until_) co_return full_of_keys();
  CO_LET(const json::value raised, co_await etcd_.call("maintenance/alarm", {}));
  json::array alarms;
  for (const json::value& alarm : list_at(raised, "/alarms")) {
    if (text_at(alarm, "/alarm") == "NOSPACE") alarms.push_back(alarm);
  }
  if (alarms.empty()) co_return Ok{};
  co_await read_quotas();
  // One at a time, since a member serves nothing while it defragments. One that cannot be reached
  // must not keep the others from working; it raises the alarm again if it is still full.
  for (size_t endpoint = 0; endpoint < etcd_.endpoints(); ++endpoint) {
    if (!(co_await shrink(endpoint)).is(Code::kNoSpace)) continue;
    full_until_ = runtime_.now() + 1s;
    co_return full_of_keys();
  }
  for (const json::value& alarm : alarms) {
    CO_TRY(co_await etcd_.call("maintenance/alarm", {{"action", "DEACTIVATE"},
                                                     {"memberID", text_at(alarm, "/memberID")},
                                                     {"alarm", "NOSPACE"}}));
  }
  kept_ = 0;
  spdlog::warn("disarmed etcd's alarm NOSPACE; if it returns, check that --etcd names all members");
  co_return Ok{};
}

Task<> EtcdSpace::read_quotas() {
  std::vector<Task<Status>> readings;
  readings.reserve(etcd_.endpoints());
  for (size_t endpoint = 0; endpoint < etcd_.endpoints(); ++endpoint)
    readings.push_back(read_quota(endpoint));
  co_await all(runtime_, std::move(readings));
  next_quota_reading_ = runtime_.now() + (quotas_.empty() ? 5s : 60s);
}

// etcd 3.4 tells its quota nowhere but in its metrics.
Task<Status> EtcdSpace::read_quota(size_t endpoint) {
  constexpr std::string_view kName = "\netcd_server_quota_backend_bytes ";
  CO_LET(const std::string metrics, co_await etcd_.metrics_at(endpoint, kMemberTime));
  const size_t at = metrics.find(kName);
  const double quota =
      at == std::string::npos ? 0 : std::strtod(metrics.c_str() + at + kName.size(), nullptr);
  quotas_.erase(endpoint);
  if (quota >= 1 && quota < static_cast<double>(INT64_MAX))
    quotas_[endpoint] = static_cast<int64_t>(quota);
  co_return Ok{};
}

int64_t EtcdSpace::smallest_quota() const {
  int64_t smallest = quotas_.empty() ? kDefaultQuota : INT64_MAX;
  for (const auto& [endpoint, quota] : quotas_) smallest = std::min(smallest, quota);
  return smallest;
}

// Space is short once half of the room that the last compaction left is used. A fixed share of the
// quota would leave no history at all in an etcd whose current keys take more than that share.
Task<Status> EtcdSpace::compact_if_short(json::value status) {
  written_ = 0;
  kept_ = std::min(kept_, bytes_in_use(status));
  if (bytes_in_use(status) - kept_ <= std::max<int64_t>(smallest_quota() - kept_, 0) / 2)
    co_return Ok{};
  const int64_t newest = number_at(status, "/header/revision");
  CO_LET(const int64_t oldest, co_await oldest_revision(newest));
  // The newest quarter stays, for others who are reading or watching.
  const int64_t revision = newest - (newest - oldest) / 4;
  // In two steps, since etcd counts freed pages as in use until it has committed again.
  for (const int64_t step : {revision - 1, revision})
    CO_TRY(compacted(co_await etcd_.call("kv/compaction", compaction(step), kRemedyTime)));
  spdlog::info("compacted etcd's history up to revision {}", revision);
  CO_LET(status, co_await etcd_.call("maintenance/status", {}));
  kept_ = bytes_in_use(status);
  co_return Ok{};
}

// Others may compact too, and etcd tells how far only by refusing to read what is older.
Task<Result<int64_t>> EtcdSpace::oldest_revision(int64_t newest) {
  int64_t gone = 0;
  int64_t readable = newest;
  while (readable - gone > 1) {
    const int64_t middle = gone + (readable - gone) / 2;
    const auto read =
        co_await etcd_.call("kv/range", {{"key", to_base64("lhrsfs")}, {"revision", middle}});
    if (!read && !read.is(Code::kOutdated)) co_return read.error();
    (read ? readable : gone) = middle;
  }
  co_return readable;
}

// Compaction frees pages inside a member's file. The quota counts the whole file, which only
// defragmentation makes smaller.
Task<Status> EtcdSpace::shrink(size_t endpoint) {
  const auto ask = [&] { return etcd_.call_at(endpoint, "maintenance/status", {}, kMemberTime); };
  const int64_t quota = quotas_.contains(endpoint) ? quotas_[endpoint] : 0;
  CO_LET(json::value status, co_await ask());
  const int64_t revision = number_at(status, "/header/revision");
  // Under the alarm the revision rises only when keys are deleted. Until then, there is no more to
  // be gained.
  if (number_at(status, "/dbSize") > quota / 2 && defragmented_at_[endpoint] != revision) {
    // Each member compacts at its own pace, so this one must say that it is through.
    CO_TRY(compacted(
        co_await etcd_.call_at(endpoint, "kv/compaction", compaction(revision), kRemedyTime)));
    CO_TRY(co_await etcd_.call_at(endpoint, "maintenance/defragment", {}, kRemedyTime));
    spdlog::warn("dropped all of etcd's history, and defragmented member {}",
                 text_at(status, "/header/member_id"));
    defragmented_at_[endpoint] = revision;
    CO_LET(status, co_await ask());
  }
  if (quota == 0 || number_at(status, "/dbSize") < quota - quota / 10) co_return Ok{};
  co_return full_of_keys();
}

}  // namespace lhrs
