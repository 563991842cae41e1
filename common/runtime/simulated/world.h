#pragma once

#include <random>
#include <set>

#include "common/runtime/runtime.h"

namespace lhrs {

class SimulatedProcess;

// The time, chance and network that simulated processes share. One seed decides all that happens.
class World {
 public:
  explicit World(uint64_t seed) : chance_(seed) {}

  Time now() const { return now_; }
  uint64_t random() { return chance_(); }
  uint64_t below(uint64_t limit) { return random() % limit; }
  bool one_in(uint64_t count) { return below(count) == 0; }
  Duration up_to(Duration limit) { return Duration(below(limit.count() + 1)); }

  void at(Time time, std::function<void()> event);
  // False if the deadline came first.
  bool run_until(const std::function<bool()>& done, Duration limit);
  // Of all events so far, to show that a seed replays exactly.
  uint64_t fingerprint() const { return fingerprint_; }

  // Of the processes that start from now on.
  Limits limits;

  // One read of a disk in so many misses the cache; 0 for none.
  uint64_t cold_reads = 0;

  // Faults of the network. Hosts are the first part of an address.
  void cut(const std::string& from, const std::string& to) { cuts_.emplace(from, to); }
  void heal() { cuts_.clear(); }
  bool is_cut(const std::string& from, const std::string& to) const {
    return cuts_.contains({from, to});
  }
  // No connection that exists now delivers another frame.
  void drop_frames() { ++era_; }
  uint64_t era() const { return era_; }
  // One frame in so many is slow, or resets its connection; 0 for none.
  uint64_t slow_frames = 0;
  uint64_t resets = 0;
  // Added to every frame that a host sends.
  std::map<std::string, Duration> delays;

  // Told of every frame that is sent.
  std::function<void(const std::string& from, const std::string& to, const Parts& frame)> on_frame;

  struct Port {
    SimulatedProcess* process;
    Network::Acceptor accept;
  };
  std::map<std::string, Port> ports;

 private:
  std::mt19937_64 chance_;
  Time now_{1h};
  std::multimap<Time, std::function<void()>> events_;
  std::set<std::pair<std::string, std::string>> cuts_;
  uint64_t era_ = 0;
  uint64_t fingerprint_ = 0;
};

// The runtime of one simulated process, with a clock of its own. It must outlive all that uses it.
class SimulatedProcess final : public Runtime, public Network {
 public:
  // `drift` is how much faster than true time its clock runs: 0.01 is one percent.
  SimulatedProcess(World& world, std::string host, double drift = 0);

  Time now() const override;
  int64_t wall_time() const override;
  uint64_t random() override { return world_.random(); }
  Network& network() override { return *this; }
  std::unique_ptr<Connection> connect(const std::string& address) override;
  Result<std::unique_ptr<Listener>> listen(const std::string& address, Acceptor accept) override;

  World& world() const { return world_; }
  const std::string& host() const { return host_; }
  // Runs the work in this process, then all that it made ready. Nothing runs once it is gone.
  void enter(const std::function<void()>& work);
  void pause(Duration duration) { paused_until_ = world_.now() + duration; }
  Time paused_until() const { return paused_until_; }
  // Called, from outside the process, after an exception has ended it.
  std::function<void(std::exception_ptr)> on_failure;

 private:
  void wake_at(Time time);

  World& world_;
  std::string host_;
  double rate_;
  Time born_;
  Duration offset_;
  Time paused_until_;
  Time wake_ = kNever;
  bool failed_ = false;
  std::shared_ptr<bool> alive_ = std::make_shared<bool>();
};

}  // namespace lhrs
