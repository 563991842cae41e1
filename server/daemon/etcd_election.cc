#include "server/daemon/etcd_election.h"

#include <fmt/format.h>

#include <boost/json.hpp>

namespace lhrs {
namespace {

namespace json = boost::json;

constexpr std::chrono::seconds kLeaseTime{3};
// A coordinator stops leading this long after it last asked for its lease to be renewed. That
// outlasts the 1 to 2 s in which etcd replaces a leader of its own, and renews nothing.
constexpr Duration kLeadsFor = 2500ms;
constexpr Duration kRenewEvery = 200ms;
// A leader that cannot write for this long makes way for one that may.
constexpr Duration kTimeToWrite = 10s;

// A list with the one step or condition. Braces would make an object of it.
json::array list_of(json::object item) {
  json::array list;
  list.emplace_back(std::move(item));
  return list;
}

}  // namespace

Task<Status> EtcdElection::stand() {
  CO_LET(const json::value holder, co_await etcd_.call("kv/range", {{"key", key_}}));
  if (!list_at(holder, "/kvs").empty()) co_return Error{Code::kConflict};
  const Time asked = runtime_.now();
  CO_TRY(co_await add_lease());
  token_ = leases_.front();
  const std::string stamp = next_stamp();
  CO_TRY(co_await transact(
      list_of({{"key", key_}, {"target", "CREATE"}, {"create_revision", 0}}),
      list_of(put_step({{"key", key_}, {"value", stamp}, {"lease", leases_.front()}})), "value",
      stamp));
  raft_term_ = granted_in_;
  leads_until_ = asked + kLeadsFor;
  duties_.spawn(keep_renewing());
  duties_.spawn(keep_lease_fresh());
  co_return Ok{};
}

Task<Status> EtcdElection::write(json::array steps) {
  const auto value_is = [this](std::string_view relation, std::string_view value) {
    return json::object{{"key", key_}, {"target", "VALUE"}, {"result", relation}, {"value", value}};
  };
  const std::string stamp = next_stamp();
  const json::array conditions{value_is("GREATER", to_base64(token_ + "/")),
                               value_is("LESS", stamp)};
  steps.emplace_back(put_step({{"key", key_}, {"value", stamp}, {"ignore_lease", true}}));
  for (const Time deadline = runtime_.now() + kTimeToWrite;; co_await runtime_.sleep(100ms)) {
    const Status written = co_await transact(conditions, steps, "value", stamp);
    if (written || written.is(Code::kConflict) || !leading() || runtime_.now() >= deadline)
      co_return written;
  }
}

Task<> EtcdElection::resign() {
  duties_.cancel();
  leads_until_ = {};
  for (const std::string& lease : std::exchange(leases_, {}))
    std::ignore = co_await etcd_.call("lease/revoke", {{"ID", lease}});
}

// Padded, since etcd compares values as text.
std::string EtcdElection::next_stamp() {
  return to_base64(fmt::format("{}/{:020}", token_, ++writes_));
}

Task<Status> EtcdElection::add_lease() {
  const Time asked = runtime_.now();
  CO_LET(const json::value lease,
         co_await space_.change("lease/grant", {{"TTL", kLeaseTime.count()}}));
  leases_.push_back(text_at(lease, "/ID"));
  granted_in_ = number_at(lease, "/header/raft_term");
  leads_until_ = std::min(leads_until_, asked + kLeadsFor);
  co_return Ok{};
}

// The steps give the key's field this value. If it has that already, an earlier copy took them.
Task<Status> EtcdElection::transact(json::array conditions, json::array steps, std::string field,
                                    std::string value) {
  json::object read_key;
  read_key["request_range"].emplace_object()["key"] = key_;
  json::object change{{"compare", std::move(conditions)},
                      {"success", std::move(steps)},
                      {"failure", list_of(std::move(read_key))}};
  CO_LET(const json::value answer, co_await space_.change("kv/txn", std::move(change)));
  if (field_at(answer, "/succeeded") == true ||
      text_at(answer, "/responses/0/response_range/kvs/0/" + field) == value)
    co_return Ok{};
  co_return Error{Code::kConflict, "another coordinator leads"};
}

// A renewal waits for no other. It goes to all members, since one whose disk hangs may go on
// answering as etcd's leader after the others have replaced it.
Task<> EtcdElection::keep_renewing() {
  while (leading()) {
    co_await runtime_.sleep(kRenewEvery);
    for (size_t endpoint = 0; endpoint < etcd_.endpoints(); ++endpoint)
      duties_.spawn(renew_at(endpoint));
  }
}

Task<> EtcdElection::renew_at(size_t endpoint) {
  const Time asked = runtime_.now();
  const std::vector<std::string> leases = leases_;
  for (const std::string& lease : leases) {
    const auto answer =
        co_await etcd_.call_at(endpoint, "lease/keepalive", {{"ID", lease}}, kLeadsFor);
    if (!answer) co_return;
    const int64_t term = number_at(*answer, "/result/header/raft_term");
    if (term < raft_term_) co_return;
    raft_term_ = term;
    if (number_at(*answer, "/result/TTL") > 0) continue;
    // The key has gone with its lease, so another may lead at once.
    if (leases_.size() == 1 && leases == leases_) leads_until_ = {};
    co_return;
  }
  if (leading() && leases == leases_) leads_until_ = std::max(leads_until_, asked + kLeadsFor);
}

// A leader of etcd that wakes from a hang revokes the leases that it has not seen renewed, although
// it has been replaced. So after each of etcd's elections, the key gets a lease that it never knew.
Task<> EtcdElection::keep_lease_fresh() {
  for (; leading(); co_await runtime_.sleep(kRenewEvery / 4)) {
    if (granted_in_ >= raft_term_ && leases_.size() == 1) continue;
    if ((co_await change_lease()).is(Code::kConflict)) leads_until_ = {};
  }
}

Task<Status> EtcdElection::change_lease() {
  if (leases_.size() == 1) CO_TRY(co_await add_lease());
  CO_TRY(co_await transact(
      list_of({{"key", key_}, {"target", "LEASE"}, {"lease", leases_.front()}}),
      list_of(put_step({{"key", key_}, {"ignore_value", true}, {"lease", leases_.back()}})),
      "lease", leases_.back()));
  leases_.erase(leases_.begin());
  co_return Ok{};
}

}  // namespace lhrs
