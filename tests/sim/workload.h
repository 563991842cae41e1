#pragma once

#include "tests/sim/cluster.h"

namespace lhrs::sim {

// Several clients at work, and the model that they are checked against.
class Workload {
 public:
  static constexpr size_t kUsers = 3;

  explicit Workload(Cluster& cluster) : cluster_(cluster), world_(cluster.world()) {}
  virtual ~Workload() = default;

  static std::string host(size_t user) { return "u" + std::to_string(user); }
  // Starts those that do not run.
  void start_all();
  void crash(size_t user);
  virtual void freeze(size_t user, Duration duration);
  // All daemons' machines have lost power, and those of most users. If `calm`, nothing had kept
  // their disks from syncing by themselves.
  void black_out(bool calm);
  // Lets the users end what they have begun.
  Status drain();
  // The first thing that was seen to be wrong.
  const Status& verdict() const { return verdict_; }
  // Some faults write samples of their own.
  virtual bool admits_other_writers() const { return true; }
  // After the faults have stopped.
  virtual Status verify() = 0;

 protected:
  virtual Task<Status> work(size_t user) = 0;
  virtual void on_crash(size_t user) = 0;
  virtual void on_black_out(bool calm) = 0;
  virtual void await_black_out() {}
  virtual bool outlives_black_out(size_t /*user*/) { return false; }

  User& user(size_t index) const { return *users_.at(index); }
  bool draining() const { return draining_; }
  // Mostly none or short, so that calls overlap and yet long outages cost few of them.
  Duration think_time() const;

  Cluster& cluster_;
  World& world_;
  std::array<std::unique_ptr<User>, kUsers> users_;

 private:
  Task<> supervise(size_t user);

  std::array<bool, kUsers> finished_{};
  bool draining_ = false;
  Status verdict_ = Ok{};
};

std::unique_ptr<Workload> make_record_workload(Cluster& cluster);
std::unique_ptr<Workload> make_restore_workload(Cluster& cluster);
std::unique_ptr<Workload> make_filesystem_workload(Cluster& cluster);

}  // namespace lhrs::sim
