#include "server/daemon/etcd_store.h"

#include <spdlog/spdlog.h>

#include <boost/json.hpp>

#include "common/command/secret_file.h"
#include "server/daemon/etcd_election.h"

namespace lhrs {
namespace {

namespace json = boost::json;

constexpr Duration kTimeToLoad = 10s;

class EtcdStateStore final : public StateStore {
 public:
  EtcdStateStore(RealRuntime& runtime, const EtcdAccess& endpoints, const std::string& name,
                 Keyring keyring)
      : runtime_(runtime),
        etcd_(runtime, endpoints),
        space_(runtime, etcd_),
        keyring_(std::move(keyring)),
        prefix_("lhrsfs/1/" + name + "/"),
        election_(runtime, etcd_, space_, prefix_ + "leader") {}

  Task<Result<pb::MapUpdate>> lead() override {
    for (;; co_await runtime_.sleep(250ms)) {
      co_await resign();
      auto state = co_await stand();
      if (state || state.is(Code::kInvalid)) co_return state;
      complain(state.error());
    }
  }

  Task<Status> save(pb::MapUpdate update) override {
    json::array puts;
    for (const auto& [key, value] : entries_of(update))
      puts.emplace_back(put("state/" + key, value));
    return election_.write(std::move(puts));
  }

  bool leading() const override { return election_.leading(); }

  Task<> resign() override {
    tending_.cancel();
    co_await election_.resign();
  }

 private:
  json::object put(const std::string& key, std::string_view value) const {
    return put_step({{"key", to_base64(prefix_ + key)}, {"value", to_base64(value)}});
  }

  // Another volume's coordinators may have been given the same name by mistake.
  Task<Status> mark_as_ours() {
    const std::vector<std::string> secrets = keyring_.secrets();
    const std::string key = to_base64(prefix_ + "secrets");
    CO_LET(const json::value stored, co_await etcd_.call("kv/range", {{"key", key}}));
    const std::string before = from_base64(text_at(stored, "/kvs/0/value"));
    std::string marks = before;
    for (const std::string& secret : secrets) {
      if (before.find(mark_of(secret)) == std::string::npos) {
        marks += mark_of(secret) + " ";
      } else {
        is_ours_ = true;
      }
    }
    if (!before.empty() && !is_ours_)
      co_return unavailable("etcd holds another volume under " + quote(prefix_) +
                            "; check the secret, or choose another --etcd-name");
    if (marks != before) {
      const std::string revision = before.empty() ? "0" : text_at(stored, "/kvs/0/mod_revision");
      json::object change;
      change["compare"].emplace_array().push_back(
          {{"key", key}, {"target", "MOD"}, {"mod_revision", revision}});
      change["success"].emplace_array().push_back(put("secrets", marks));
      CO_LET(const json::value answer, co_await space_.change("kv/txn", std::move(change)));
      if (field_at(answer, "/succeeded") != true) co_return Error{Code::kConflict};
    }
    marked_ = secrets;
    co_return Ok{};
  }

  Task<Result<pb::MapUpdate>> stand() {
    CO_TRY(co_await mark_as_ours());
    CO_TRY(co_await election_.stand());
    tending_.spawn(keep_tending());
    co_return co_await load();
  }

  Task<Result<pb::MapUpdate>> load() {
    const std::string states = prefix_ + "state/";
    const json::object range{{"key", to_base64(states)},
                             {"range_end", to_base64(prefix_end(states))}};
    CO_LET(const json::value answer, co_await etcd_.call("kv/range", range, kTimeToLoad));
    pb::MapUpdate state;
    for (const json::value& entry : list_at(answer, "/kvs")) {
      if (!add_entry(state, from_base64(text_at(entry, "/key")).substr(states.size()),
                     from_base64(text_at(entry, "/value")))) {
        co_return invalid("etcd holds unreadable state under " + quote(prefix_) +
                          "; delete it, and the nodes will supply it");
      }
    }
    co_return state;
  }

  Task<> keep_tending() {
    for (; leading(); co_await runtime_.sleep(500ms)) {
      if (marked_ != keyring_.secrets()) complain(co_await mark_as_ours());
      complain(co_await space_.tend());
    }
  }

  // About a fault that may last, at most once a minute for each kind. Losing a race is no fault.
  void complain(const Status& status) {
    if (status || status.is(Code::kConflict)) return;
    Time& quiet_until = quiet_until_[status.error().code];
    if (runtime_.now() < quiet_until) return;
    spdlog::warn("{}", status.error().message);
    quiet_until = runtime_.now() + 1min;
  }

  RealRuntime& runtime_;
  EtcdClient etcd_;
  EtcdSpace space_;
  Keyring keyring_;
  std::string prefix_;
  std::vector<std::string> marked_;
  bool is_ours_ = false;
  std::map<Code, Time> quiet_until_;
  EtcdElection election_;
  Scope tending_;
};

}  // namespace

std::unique_ptr<StateStore> make_etcd_state_store(RealRuntime& runtime, const EtcdAccess& endpoints,
                                                  const std::string& name, Keyring keyring) {
  return std::make_unique<EtcdStateStore>(runtime, endpoints, name, std::move(keyring));
}

}  // namespace lhrs
