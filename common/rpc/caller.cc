#include "common/rpc/caller.h"

namespace lhrs {
namespace {

constexpr Duration kTick = 250ms;
// Counted in ticks and not in time, so that a pause of this process does not condemn its peers.
constexpr int kSilentTicksToFail = 8;

}  // namespace

class Caller::Channel final : public Connection::Receiver {
 public:
  Channel(Caller& caller, std::string address) : caller_(caller), address_(std::move(address)) {}

  Task<Result<Response>> call(pb::Request request, Parts parts, Time deadline) {
    if (handshake_ && handshake_->outdated()) on_close(unavailable("the secret was replaced"));
    if (!connection_) connect();
    const uint64_t id = ++last_id_;
    Pending pending{Signal(caller_.runtime_), deadline, {}, {}};
    pending_[id] = &pending;
    const Finally forget([&] { pending_.erase(id); });
    request.set_id(id);
    parts.insert(parts.begin(), serialize(request));
    if (handshake_->done()) {
      connection_->send(std::move(parts));
    } else {
      pending.unsent = std::move(parts);
    }
    if (watcher_.empty()) watcher_.spawn(watch());
    while (!pending.result) co_await pending.finished.wait();
    co_return std::move(*pending.result);
  }

  void on_frame(Parts frame) override {
    if (!handshake_->done()) {
      greet(frame);
      return;
    }
    Response response;
    if (!parse(frame.front().text(), response.reply)) {
      on_close(unavailable("garbled reply"));
      return;
    }
    if (response.reply.has_voucher()) {
      if (caller_.on_voucher) caller_.on_voucher(response.reply.voucher());
      return;
    }
    frame.erase(frame.begin());
    response.parts = std::move(frame);
    const uint64_t id = response.reply.id();
    if (response.reply.has_failure()) {
      const pb::Failure& failure = response.reply.failure();
      finish(id, Error{static_cast<Code>(failure.code()), failure.message()});
    } else {
      finish(id, std::move(response));
    }
  }

  void on_close(const Error& reason) override {
    const Error error{reason.code == Code::kDenied ? Code::kDenied : Code::kUnavailable,
                      address_ + ": " + reason.message};
    handshake_.reset();
    connection_.reset();
    while (!pending_.empty()) finish(pending_.begin()->first, error);
  }

 private:
  struct Pending {
    Signal finished;
    Time deadline;
    Parts unsent;
    std::optional<Result<Response>> result;
  };

  void connect() {
    connection_ = caller_.runtime_.network().connect(address_);
    connection_->start(*this, caller_.keyring_);
    handshake_ =
        std::make_unique<Handshake>(caller_.runtime_, caller_.keyring_, Handshake::Side::kCaller,
                                    *connection_, caller_.protocols_);
    heard_ = 0;
    silent_ticks_ = 0;
  }

  void greet(const Parts& frame) {
    if (const Status status = handshake_->receive(frame); !status) {
      on_close(status.error());
    } else if (handshake_->done()) {
      for (auto& [id, pending] : pending_) connection_->send(std::move(pending->unsent));
    }
  }

  void finish(uint64_t id, Result<Response> result) {
    const auto entry = pending_.extract(id);
    if (entry.empty()) return;
    entry.mapped()->result.emplace(std::move(result));
    entry.mapped()->finished.notify();
  }

  Task<> watch() {
    while (!pending_.empty()) {
      co_await caller_.runtime_.sleep(kTick);
      if (!connection_) continue;
      const bool heard = std::exchange(heard_, connection_->received()) != connection_->received();
      silent_ticks_ = heard ? 0 : silent_ticks_ + 1;
      if (silent_ticks_ >= kSilentTicksToFail) {
        on_close(unavailable("no answer"));
      } else if (!heard && handshake_->done()) {
        connection_->send({Bytes()});
      }
      for (auto next = pending_.begin(); next != pending_.end();) {
        const auto [id, pending] = *next++;
        if (pending->deadline <= caller_.runtime_.now()) finish(id, unavailable("timed out"));
      }
    }
  }

  Caller& caller_;
  std::string address_;
  std::unique_ptr<Connection> connection_;
  std::unique_ptr<Handshake> handshake_;
  std::map<uint64_t, Pending*> pending_;
  uint64_t last_id_ = 0;
  uint64_t heard_ = 0;
  int silent_ticks_ = 0;
  Scope watcher_;
};

Caller::Caller(Runtime& runtime, Keyring keyring, Protocols protocols)
    : runtime_(runtime), keyring_(std::move(keyring)), protocols_(protocols) {}

Caller::~Caller() = default;

Task<Result<Response>> Caller::call(std::string address, pb::Request request, Parts parts,
                                    Time deadline) {
  auto& channel = channels_[address];
  if (!channel) channel = std::make_unique<Channel>(*this, std::move(address));
  return channel->call(std::move(request), std::move(parts), deadline);
}

Task<Result<Response>> Caller::call(const pb::NodeInfo* node, pb::Request request, Parts parts,
                                    Time deadline) {
  if (node == nullptr) {
    return
        []() -> Task<Result<Response>> { co_return unavailable("no node is known to serve it"); }();
  }
  // Another node may have taken the port.
  request.set_node(node->id());
  return call(node->address(), std::move(request), std::move(parts), deadline);
}

}  // namespace lhrs
