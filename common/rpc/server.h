#pragma once

#include <functional>
#include <map>
#include <memory>

#include "common/rpc/caller.h"

namespace lhrs {

// A request that awaits its answer. If it is dropped, the caller is told to try again.
class Call {
 public:
  Call(std::weak_ptr<Connection> connection, pb::Request request, Parts parts)
      : request(std::move(request)), parts(std::move(parts)), connection_(std::move(connection)) {}
  Call(Call&&) noexcept = default;
  Call& operator=(Call&&) = delete;
  ~Call();

  void answer(Result<Response> result);

  pb::Request request;
  Parts parts;

 private:
  std::weak_ptr<Connection> connection_;
};

inline Task<> answer(Call call, Task<Result<Response>> task) { call.answer(co_await task); }

// Accepts connections that prove the secret, and hands their requests on.
class Server {
 public:
  using Handler = std::function<void(Call)>;
  Server(Runtime& runtime, std::string secret, Handler handler);
  ~Server();

  Status listen(const std::string& address);
  std::string address() const { return listener_->address(); }

 private:
  class Session;
  void accept(std::unique_ptr<Connection> connection);
  void close(uint64_t id, const Error& reason);
  Task<> expire_strangers();

  Runtime& runtime_;
  std::string secret_;
  Handler handler_;
  std::unique_ptr<Listener> listener_;
  std::map<uint64_t, std::unique_ptr<Session>> sessions_;
  // Sessions that have yet to prove the secret, oldest first, with their deadlines.
  std::map<uint64_t, Time> strangers_;
  uint64_t last_id_ = 0;
  Time quiet_until_;
  Scope expiry_;
};

}  // namespace lhrs
