#include "common/rpc/server.h"

#include <spdlog/spdlog.h>

#include "common/base/ids.h"

namespace lhrs {
namespace {

constexpr Duration kTimeToProve = 5s;
constexpr size_t kMostStrangers = 256;
constexpr size_t kMostConnections = 16384;
constexpr size_t kMostWaitingCalls = 8192;
constexpr size_t kMostWaitingBytes = 256 * kMiB;

std::string_view operation_of(const pb::Request& request) {
  if (request.has_access()) {
    if (request.access().has_read()) return request.access().hedge() ? "hedged_read" : "read";
    if (request.access().has_probe()) return "read_shares";
    if (request.access().has_write()) return request.access().proposal() ? "append" : "write";
    return request.access().has_sync() ? "sync" : "reshape";
  }
  if (request.has_member()) {
    if (request.member().has_append()) return "append";
    if (request.member().has_flush()) return "flush";
    if (request.member().has_stage()) return "stage";
    if (request.member().has_client_read_shares()) return "read";
    return request.member().has_read_shares() ? "read_shares" : "recover";
  }
  if (request.has_poll()) return "poll";
  if (request.has_join()) return "join";
  return request.has_map_since() ? "map" : "command";
}

}  // namespace

Call::Call(Runtime& runtime, std::weak_ptr<Connection> connection, std::shared_ptr<Backlog> backlog,
           pb::Request request, Parts parts)
    : request(std::move(request)),
      parts(std::move(parts)),
      connection_(std::move(connection)),
      runtime_(&runtime),
      arrived_(runtime.now()),
      operation_(operation_of(this->request)),
      backlog_(std::move(backlog)),
      bytes_(total_size(this->parts)) {
  if (!backlog_) return;
  ++backlog_->calls;
  backlog_->bytes += bytes_;
}

Call::~Call() {
  if (!connection_.expired()) answer(unavailable("the bucket's group is changing"));
  if (!backlog_) return;
  --backlog_->calls;
  backlog_->bytes -= bytes_;
}

void Call::answer(Result<Response> result) {
  const auto connection = std::exchange(connection_, {}).lock();
  if (!connection) return;
  runtime_->meters().latencies[operation_].add(runtime_->now() - arrived_);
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
    connection_->start(*this, server.keyring_);
    handshake_ = std::make_unique<Handshake>(server.runtime_, server.keyring_,
                                             Handshake::Side::kServer, *connection_);
  }

  void on_frame(Parts frame) override {
    if (!handshake_->done()) {
      if (const Status status = handshake_->receive(frame); !status) {
        on_close(status.error());
      } else if (handshake_->done()) {
        server_.strangers_.erase(id_);
        if (handshake_->protocol() < kFormat) server_.old_peers_[id_] = connection_->peer();
      }
      return;
    }
    pb::Request request;
    if (handshake_->outdated()) {
      on_close(unavailable("the secret was replaced"));
    } else if (!parse(frame.front().text(), request)) {
      on_close(invalid("garbled request; check that the peer runs this version"));
    } else if (request.id() == 0) {
      connection_->send({Bytes()});
    } else if (const auto& key = handshake_->key();
               request.has_listen() && (!key || key->has_client(request.listen()))) {
      stop_listening();
      server_.listeners_[client_ = request.listen()] = id_;
      pb::Reply reply;
      reply.set_id(request.id());
      send(reply);
    } else {
      frame.erase(frame.begin());
      server_.take(connection_, *handshake_, std::move(request), std::move(frame));
    }
  }

  void on_close(const Error& reason) override { server_.close(id_, reason); }

  void send(const pb::Reply& reply) { connection_->send({serialize(reply)}); }

  void stop_listening() {
    const auto own = server_.listeners_.find(client_);
    if (own != server_.listeners_.end() && own->second == id_) server_.listeners_.erase(own);
  }

 private:
  Server& server_;
  uint64_t id_;
  uint64_t client_ = 0;  // that listens here
  std::shared_ptr<Connection> connection_;
  std::unique_ptr<Handshake> handshake_;
};

Server::Server(Runtime& runtime, Keyring keyring, Handler handler)
    : runtime_(runtime), keyring_(std::move(keyring)), handler_(std::move(handler)) {}

Server::~Server() = default;

Status Server::listen(const std::string& address) {
  LET(listener_, runtime_.network().listen(
                     address, [this](auto connection) { accept(std::move(connection)); }));
  return Ok{};
}

std::vector<std::string> Server::old_peers() const {
  constexpr size_t kMostNamed = 64;
  std::vector<std::string> peers;
  for (const auto& [id, peer] : old_peers_) {
    if (peers.size() == kMostNamed) break;
    peers.push_back(peer);
  }
  return peers;
}

void Server::send(pb::Voucher voucher) {
  const auto listener = listeners_.find(voucher.client());
  if (listener == listeners_.end()) return;
  pb::Reply reply;
  *reply.mutable_voucher() = std::move(voucher);
  sessions_.at(listener->second)->send(reply);
}

void Server::accept(std::unique_ptr<Connection> connection) {
  // The oldest stranger makes room, so that idle ones cannot keep others out.
  const bool crowded = strangers_.size() >= kMostStrangers || sessions_.size() >= kMostConnections;
  if (crowded) {
    close(strangers_.empty() ? 0 : strangers_.begin()->first,
          invalid("too many connections; the limits are in docs/security.md"));
  }
  if (sessions_.size() >= kMostConnections) return;
  const uint64_t id = ++last_id_;
  sessions_[id] = std::make_unique<Session>(*this, id, std::move(connection));
  strangers_[id] = runtime_.now() + kTimeToProve;
  if (expiry_.empty()) expiry_.spawn(expire_strangers());
}

void Server::take(std::weak_ptr<Connection> connection, const Handshake& handshake,
                  pb::Request request, Parts parts) {
  // What members ask of each other is bounded by their protocol, and must never wait for users.
  const pb::Access& access = request.access();
  const bool for_parity = holds_parity(static_cast<FileId>(access.file())) || access.has_probe() ||
                          access.has_release();
  const bool of_user = (access.has_hash() && !for_parity) || is_from_client(request.member());
  Call call(runtime_, std::move(connection), of_user ? backlog_ : nullptr, std::move(request),
            std::move(parts));
  call.format = handshake.protocol();
  call.key = handshake.key();
  if (!of_user || (backlog_->calls <= kMostWaitingCalls && backlog_->bytes <= kMostWaitingBytes)) {
    handler_(std::move(call));
    return;
  }
  ++runtime_.meters().refused_requests;
  call.answer(unavailable("too many requests are waiting at this node"));
}

void Server::close(uint64_t id, const Error& reason) {
  if (reason.code != Code::kUnavailable) ++runtime_.meters().refused_connections;
  // A stranger must not be able to fill the log.
  if (reason.code != Code::kUnavailable && runtime_.now() >= quiet_until_) {
    spdlog::warn("closed a connection: {}", reason.message);
    quiet_until_ = runtime_.now() + 1s;
  }
  strangers_.erase(id);
  old_peers_.erase(id);
  if (const auto session = sessions_.extract(id)) session.mapped()->stop_listening();
}

Task<> Server::expire_strangers() {
  while (!strangers_.empty()) {
    const auto [id, deadline] = *strangers_.begin();
    co_await runtime_.sleep(deadline - runtime_.now());
    if (strangers_.contains(id)) close(id, unavailable("silent"));
  }
}

}  // namespace lhrs
