#include <deque>

#include "common/runtime/simulated/world.h"

namespace lhrs {
namespace {

constexpr Duration kRetransmitAfter = 200ms;

// One end of a connection, and what is on its way to it. Like TCP, it loses and reorders nothing:
// across a cut, frames wait.
struct End : std::enable_shared_from_this<End> {
  struct Arrival {
    Time time;
    std::optional<Parts> frame;  // nothing for the end of the stream
  };

  End(World& world, std::string host, std::string peer_host)
      : world(world), host(std::move(host)), peer_host(std::move(peer_host)) {}

  void push(std::optional<Parts> frame) {
    if (closed) return;
    Duration delay = 20us + world.up_to(300us);
    if (world.slow_frames != 0 && world.one_in(world.slow_frames))
      delay += world.up_to(world.one_in(20) ? 3s : 30ms);
    if (const auto late = world.delays.find(peer_host); late != world.delays.end())
      delay += late->second;
    incoming.push_back({world.now() + delay, std::move(frame)});
    if (incoming.size() == 1) deliver_at(incoming.front().time);
  }

  void deliver_at(Time time) {
    world.at(time, [self = shared_from_this()] { self->deliver(); });
  }

  void deliver() {
    if (closed) return;
    if (world.is_cut(peer_host, host)) {
      deliver_at(world.now() + kRetransmitAfter);
      return;
    }
    if (process == nullptr && !accept()) return;
    if (era != world.era()) incoming.front().frame.reset();
    if (world.now() < process->paused_until()) {
      deliver_at(process->paused_until());
      return;
    }
    std::optional<Parts> frame = std::move(incoming.front().frame);
    incoming.pop_front();
    if (!incoming.empty()) deliver_at(incoming.front().time);
    if (frame && (total_size(*frame) > limit || (world.resets != 0 && world.one_in(world.resets))))
      frame.reset();
    if (!frame) close();
    process->enter([&] {
      if (!frame) {
        receiver->on_close(unavailable("connection reset"));
        return;
      }
      received += total_size(*frame) + 1;
      receiver->on_frame(std::move(*frame));
    });
  }

  bool accept();

  void close() {
    if (std::exchange(closed, true)) return;
    incoming.clear();
    if (const auto other = std::exchange(peer, nullptr)) other->push(std::nullopt);
  }

  World& world;
  std::string host;
  std::string peer_host;
  std::string address;                  // that was dialled, at the end that is to accept
  SimulatedProcess* process = nullptr;  // null until accepted
  Connection::Receiver* receiver = nullptr;
  std::shared_ptr<End> peer;
  std::deque<Arrival> incoming;
  uint64_t era = world.era();
  size_t limit = 0;
  uint64_t received = 0;
  bool closed = false;
};

class SimulatedConnection final : public Connection {
 public:
  explicit SimulatedConnection(std::shared_ptr<End> end) : end_(std::move(end)) {}
  ~SimulatedConnection() override { end_->close(); }
  void start(Receiver& receiver, const Keyring& /*keyring*/) override {
    end_->receiver = &receiver;
  }
  bool lacks_tls() const override { return false; }
  std::string peer() const override { return end_->peer_host; }
  void send(Parts frame) override {
    if (end_->closed) return;
    if (end_->world.on_frame) end_->world.on_frame(end_->host, end_->peer_host, frame);
    end_->peer->push(std::move(frame));
  }
  void limit_frames(size_t bytes) override { end_->limit = bytes; }
  uint64_t received() const override { return end_->received; }

 private:
  std::shared_ptr<End> end_;
};

bool End::accept() {
  const auto port = world.ports.find(address);
  if (port != world.ports.end()) {
    SimulatedProcess& owner = *port->second.process;
    if (world.now() < owner.paused_until()) {
      deliver_at(owner.paused_until());
      return false;
    }
    owner.enter([&] {
      process = &owner;
      port->second.accept(std::make_unique<SimulatedConnection>(shared_from_this()));
    });
  }
  if (process == nullptr) close();
  return !closed;
}

class SimulatedListener final : public Listener {
 public:
  SimulatedListener(World& world, std::string address)
      : world_(world), address_(std::move(address)) {}
  ~SimulatedListener() override { world_.ports.erase(address_); }
  std::string address() const override { return address_; }

 private:
  World& world_;
  std::string address_;
};

}  // namespace

std::unique_ptr<Connection> SimulatedProcess::connect(const std::string& address) {
  const std::string peer_host = address.substr(0, address.find(':'));
  const auto near = std::make_shared<End>(world_, host_, peer_host);
  const auto far = std::make_shared<End>(world_, peer_host, host_);
  near->process = this;
  near->peer = far;
  far->peer = near;
  far->address = address;
  return std::make_unique<SimulatedConnection>(near);
}

Result<std::unique_ptr<Listener>> SimulatedProcess::listen(const std::string& address,
                                                           Acceptor accept) {
  if (!world_.ports.try_emplace(address, this, std::move(accept)).second)
    return invalid("address in use");
  return std::unique_ptr<Listener>(std::make_unique<SimulatedListener>(world_, address));
}

}  // namespace lhrs
