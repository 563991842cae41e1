#include "common/rpc/server.h"

#include <spdlog/spdlog.h>

#include "common/rpc/handshake.h"

namespace lhrs {
namespace {

constexpr Duration kTimeToProve = 5s;
constexpr size_t kMostStrangers = 256;

}  // namespace

Call::~Call() {
  if (!connection_.expired()) answer(unavailable("the bucket's group is changing"));
}

void Call::answer(Result<Response> result) {
  const auto connection = std::exchange(connection_, {}).lock();
  if (!connection) return;
  Response response;
  if (result) {
    response = std::move(*result);
  } else {
    response.reply.mutable_failure()->set_code(static_cast<uint32_t>(result.error().code));
    response.reply.mutable_failure()->set_message(result.error().message);
  }
  response.reply.set_id(request.id());
  response.parts.insert(response.parts.begin(), serialize(response.reply));
  connection->send(std::move(response.parts));
}

class Server::Session final : public Connection::Receiver {
 public:
  Session(Server& server, uint64_t id, std::unique_ptr<Connection> connection)
      : server_(server), id_(id), connection_(std::move(connection)) {
    connection_->start(*this);
    handshake_ = std::make_unique<Handshake>(server.runtime_, server.secret_,
                                             Handshake::Side::kServer, *connection_);
  }

  void on_frame(Parts frame) override {
    if (!handshake_->done()) {
      if (const Status status = handshake_->receive(frame); !status) {
        on_close(status.error());
      } else if (handshake_->done()) {
        server_.strangers_.erase(id_);
      }
      return;
    }
    pb::Request request;
    if (!parse(frame.front().text(), request)) {
      on_close(invalid("garbled request; check that the peer runs this version"));
    } else if (request.id() == 0) {
      connection_->send({Bytes()});
    } else {
      frame.erase(frame.begin());
      server_.handler_(Call(connection_, std::move(request), std::move(frame)));
    }
  }

  void on_close(const Error& reason) override { server_.close(id_, reason); }

 private:
  Server& server_;
  uint64_t id_;
  std::shared_ptr<Connection> connection_;
  std::unique_ptr<Handshake> handshake_;
};

Server::Server(Runtime& runtime, std::string secret, Handler handler)
    : runtime_(runtime), secret_(std::move(secret)), handler_(std::move(handler)) {}

Server::~Server() = default;

Status Server::listen(const std::string& address) {
  LET(listener_, runtime_.network().listen(
                     address, [this](auto connection) { accept(std::move(connection)); }));
  return Ok{};
}

void Server::accept(std::unique_ptr<Connection> connection) {
  if (strangers_.size() >= kMostStrangers) close(strangers_.begin()->first, unavailable("crowded"));
  const uint64_t id = ++last_id_;
  sessions_[id] = std::make_unique<Session>(*this, id, std::move(connection));
  strangers_[id] = runtime_.now() + kTimeToProve;
  if (expiry_.empty()) expiry_.spawn(expire_strangers());
}

void Server::close(uint64_t id, const Error& reason) {
  // A stranger must not be able to fill the log.
  if (reason.code != Code::kUnavailable && runtime_.now() >= quiet_until_) {
    spdlog::warn("closed a connection: {}", reason.message);
    quiet_until_ = runtime_.now() + 1s;
  }
  strangers_.erase(id);
  sessions_.erase(id);
}

Task<> Server::expire_strangers() {
  while (!strangers_.empty()) {
    const auto [id, deadline] = *strangers_.begin();
    co_await runtime_.sleep(deadline - runtime_.now());
    if (strangers_.contains(id)) close(id, unavailable("silent"));
  }
}

}  // namespace lhrs
