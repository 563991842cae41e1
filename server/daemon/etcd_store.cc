#include "server/daemon/etcd_store.h"

#include <openssl/evp.h>
#include <spdlog/spdlog.h>

#include <boost/asio/connect.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http.hpp>
#include <boost/json.hpp>

#include "common/command/secret_file.h"
#include "common/runtime/real/address.h"

namespace lhrs {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
namespace json = boost::json;

constexpr std::chrono::seconds kLeaseTime{3};
// A coordinator stops leading this long after it last asked for its lease to be renewed.
constexpr Duration kLeadsFor = 2s;
constexpr Duration kRequestTime = 1500ms;

std::string encode(std::string_view bytes) {
  std::string text(divide_up(bytes.size(), 3) * 4 + 1, '\0');
  text.resize(EVP_EncodeBlock(reinterpret_cast<uint8_t*>(text.data()), view_of(bytes).data(),
                              static_cast<int>(bytes.size())));
  return text;
}

std::string decode(std::string_view text) {
  std::string bytes(text.size(), '\0');
  const int size = EVP_DecodeBlock(reinterpret_cast<uint8_t*>(bytes.data()), view_of(text).data(),
                                   static_cast<int>(text.size()));
  bytes.resize(std::max<int64_t>(size - std::ranges::count(text, '='), 0));
  return bytes;
}

// The gateway leaves out fields that are empty or false.
const json::value& field(const json::value& value, std::string_view pointer) {
  static const json::value missing;
  boost::system::error_code ignored;
  const json::value* found = value.find_pointer(pointer, ignored);
  return found == nullptr ? missing : *found;
}

std::string text_at(const json::value& value, std::string_view pointer) {
  const json::string* text = field(value, pointer).if_string();
  return text == nullptr ? "" : std::string(*text);
}

Result<json::value> post(const std::string& endpoint, const std::string& path,
                         const std::string& body) {
  LET(const HostPort target, split_address(endpoint));
  asio::io_context io;
  boost::system::error_code error;
  const auto addresses = asio::ip::tcp::resolver(io).resolve(target.host, target.port, error);
  if (error) return unavailable(error.message());
  http::request<http::string_body> request(http::verb::post, path, 11, body);
  request.set(http::field::host, endpoint);
  request.prepare_payload();
  http::response_parser<http::string_body> response;
  response.body_limit(kGiB);
  boost::beast::flat_buffer buffer;
  asio::ip::tcp::socket socket(io);
  error = asio::error::timed_out;
  asio::async_connect(socket, addresses, [&](auto, const auto&) {
    http::async_write(socket, request, [&](auto, size_t) {
      http::async_read(socket, buffer, response, [&](auto result, size_t) { error = result; });
    });
  });
  io.run_for(kRequestTime);
  if (error) return unavailable(error.message());
  json::value answer = json::parse(response.get().body(), error);
  if (error || response.get().result() != http::status::ok)
    return unavailable(quote(response.get().body().substr(0, 200)));
  return answer;
}

class EtcdStateStore final : public StateStore {
 public:
  EtcdStateStore(RealRuntime& runtime, std::vector<std::string> endpoints, const std::string& name,
                 Keyring keyring)
      : runtime_(runtime),
        endpoints_(std::move(endpoints)),
        keyring_(std::move(keyring)),
        prefix_("lhrsfs/1/" + name + "/") {}

  Task<Result<pb::MapUpdate>> lead() override {
    renewing_.cancel();
    for (Time quiet_until;; co_await runtime_.sleep(250ms)) {
      auto state = co_await stand();
      if (!state.is(Code::kUnavailable) && !state.is(Code::kConflict)) co_return state;
      if (state.is(Code::kUnavailable) && runtime_.now() >= quiet_until) {
        spdlog::warn("{}", state.error().message);
        quiet_until = runtime_.now() + 1min;
      }
    }
  }

  Task<Status> save(pb::MapUpdate update) override {
    json::array puts;
    for (const auto& [key, value] : entries_of(update)) {
      puts.push_back(
          {{"request_put", {{"key", encode(prefix_ + "state/" + key)}, {"value", encode(value)}}}});
    }
    const json::object still_leads{
        {"key", leader_key()}, {"target", "VALUE"}, {"value", encode(lease_)}};
    CO_TRY(co_await transact(still_leads, std::move(puts)));
    co_return Ok{};
  }

  bool leading() const override { return runtime_.now() < leads_until_; }

  Task<> resign() override {
    renewing_.cancel();
    if (!leading()) co_return;
    leads_until_ = {};
    std::ignore = co_await call("lease/revoke", {{"ID", lease_}});
  }

 private:
  std::string leader_key() const { return encode(prefix_ + "leader"); }

  Task<Result<json::value>> call(std::string path, json::object body) {
    const size_t turn = turn_;
    const std::string endpoint = endpoints_[turn % endpoints_.size()];
    const auto answer = std::make_shared<Result<json::value>>(json::value());
    co_await runtime_.offload(
        [=] { *answer = post(endpoint, "/v3/" + path, json::serialize(body)); });
    if (*answer) co_return *answer;
    turn_ = turn + 1;
    co_return unavailable("etcd at " + endpoint + ": " + answer->error().message);
  }

  Task<Result<json::value>> transact(json::object condition, json::array steps) {
    json::array conditions;
    conditions.emplace_back(std::move(condition));
    CO_LET(json::value answer,
           co_await call("kv/txn", {{"compare", conditions}, {"success", steps}}));
    if (field(answer, "/succeeded") != true)
      co_return Error{Code::kConflict, "another coordinator leads"};
    co_return answer;
  }

  // Another volume's coordinators may have been given the same name by mistake.
  Task<Status> mark_as_ours() {
    const std::vector<std::string> secrets = keyring_.secrets();
    const std::string key = encode(prefix_ + "secrets");
    CO_LET(const json::value stored, co_await call("kv/range", {{"key", key}}));
    const std::string before = decode(text_at(stored, "/kvs/0/value"));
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
      json::array puts;
      puts.push_back({{"request_put", {{"key", key}, {"value", encode(marks)}}}});
      CO_TRY(co_await transact({{"key", key}, {"target", "MOD"}, {"mod_revision", revision}},
                               std::move(puts)));
    }
    marked_ = secrets;
    co_return Ok{};
  }

  Task<Result<pb::MapUpdate>> stand() {
    CO_TRY(co_await mark_as_ours());
    CO_LET(const json::value holder, co_await call("kv/range", {{"key", leader_key()}}));
    if (!field(holder, "/kvs").is_null()) co_return Error{Code::kConflict};
    const Time asked = runtime_.now();
    CO_LET(const json::value lease, co_await call("lease/grant", {{"TTL", kLeaseTime.count()}}));
    lease_ = text_at(lease, "/ID");
    const std::string states = prefix_ + "state/";
    json::array steps;
    steps.push_back(
        {{"request_put", {{"key", leader_key()}, {"value", encode(lease_)}, {"lease", lease_}}}});
    steps.push_back(
        {{"request_range", {{"key", encode(states)}, {"range_end", encode(prefix_end(states))}}}});
    const json::object vacant{{"key", leader_key()}, {"target", "CREATE"}, {"create_revision", 0}};
    CO_LET(const json::value answer, co_await transact(vacant, std::move(steps)));
    pb::MapUpdate state;
    if (const json::array* entries = field(answer, "/responses/1/response_range/kvs").if_array()) {
      for (const json::value& entry : *entries) {
        if (!add_entry(state, decode(text_at(entry, "/key")).substr(states.size()),
                       decode(text_at(entry, "/value")))) {
          co_return invalid("etcd holds unreadable state under " + quote(prefix_) +
                            "; delete it, and the nodes will supply it");
        }
      }
    }
    leads_until_ = asked + kLeadsFor;
    renewing_.spawn(keep_renewing());
    co_return state;
  }

  Task<> keep_renewing() {
    while (leading()) {
      co_await runtime_.sleep(kLeadsFor / 8);
      const Time asked = runtime_.now();
      const auto answer = co_await call("lease/keepalive", {{"ID", lease_}});
      if (answer && !text_at(*answer, "/result/TTL").empty() && leading())
        leads_until_ = asked + kLeadsFor;
      if (answer && marked_ != keyring_.secrets()) std::ignore = co_await mark_as_ours();
    }
  }

  RealRuntime& runtime_;
  std::vector<std::string> endpoints_;
  Keyring keyring_;
  std::string prefix_;
  std::vector<std::string> marked_;
  bool is_ours_ = false;
  size_t turn_ = 0;
  std::string lease_;
  Time leads_until_;
  Scope renewing_;
};

}  // namespace

std::unique_ptr<StateStore> make_etcd_state_store(RealRuntime& runtime,
                                                  std::vector<std::string> endpoints,
                                                  const std::string& name, Keyring keyring) {
  return std::make_unique<EtcdStateStore>(runtime, std::move(endpoints), name, std::move(keyring));
}

}  // namespace lhrs
