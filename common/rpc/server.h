#pragma once

#include <functional>
#include <map>
#include <memory>

#include "common/rpc/caller.h"

namespace lhrs {

// The requests of users that a server has taken and not answered.
struct Backlog {
  size_t calls = 0;
  size_t bytes = 0;
};

// A request that awaits its answer. If it is dropped, the caller is told to try again.
class Call {
 public:
  // It counts in the backlog, if there is one, until it ends.
  Call(Runtime& runtime, std::weak_ptr<Connection> connection, std::shared_ptr<Backlog> backlog,
       pb::Request request, Parts parts);
  Call(Call&&) noexcept = default;
  Call& operator=(Call&&) = delete;
  ~Call();

  void answer(Result<Response> result);

  pb::Request request;
  Parts parts;
  uint32_t format = kFormat;    // the newest that both the caller and this program know
  std::optional<KeyClaim> key;  // unless the caller has the secret

 private:
  std::weak_ptr<Connection> connection_;
  Runtime* runtime_;
  Time arrived_;
  std::string_view operation_;
  std::shared_ptr<Backlog> backlog_;
  size_t bytes_;
};

inline Task<> answer(Call call, Task<Result<Response>> task) { call.answer(co_await task); }

// Accepts connections that prove the secret or a key, and hands their requests on.
class Server {
 public:
  using Handler = std::function<void(Call)>;
  Server(Runtime& runtime, Keyring keyring, Handler handler);
  ~Server();

  Status listen(const std::string& address);
  std::string address() const { return listener_->address(); }
  // The addresses of some of the connected programs that know only earlier formats.
  std::vector<std::string> old_peers() const;
  // Does nothing unless its client listens.
  void send(pb::Voucher voucher);

 private:
  class Session;
  void accept(std::unique_ptr<Connection> connection);
  void take(std::weak_ptr<Connection> connection, const Handshake& handshake, pb::Request request,
            Parts parts);
  void close(uint64_t id, const Error& reason);
  Task<> expire_strangers();

  Runtime& runtime_;
  Keyring keyring_;
  Handler handler_;
  std::shared_ptr<Backlog> backlog_ = std::make_shared<Backlog>();
  std::unique_ptr<Listener> listener_;
  std::map<uint64_t, std::unique_ptr<Session>> sessions_;
  // Sessions that have yet to prove the secret, oldest first, with their deadlines.
  std::map<uint64_t, Time> strangers_;
  std::map<uint64_t, std::string> old_peers_;  // by session
  std::map<uint64_t, uint64_t> listeners_;     // by client, the session
  uint64_t last_id_ = 0;
  Time quiet_until_;
  Scope expiry_;
};

}  // namespace lhrs
