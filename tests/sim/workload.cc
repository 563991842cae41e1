#include "tests/sim/workload.h"

namespace lhrs::sim {

void Workload::start_all() {
  for (size_t index = 0; index < kUsers; ++index) {
    if (users_.at(index)) continue;
    users_.at(index) = std::make_unique<User>(world_, host(index));
    finished_.at(index) = false;
    if (world_.one_in(4)) user(index).client.hedger().mode = Hedging::kAlways;
    user(index).spawn(supervise(index));
  }
}

Task<> Workload::supervise(size_t user) {
  const Status worked = co_await work(user);
  if (verdict_) verdict_ = worked;
  finished_.at(user) = true;
}

void Workload::crash(size_t user) {
  if (!users_.at(user)) return;
  users_.at(user).reset();
  on_crash(user);
}

void Workload::freeze(size_t user, Duration duration) {
  if (users_.at(user)) users_.at(user)->process.pause(duration);
}

void Workload::black_out(bool calm) {
  await_black_out();
  for (size_t index = 0; index < kUsers; ++index) {
    if (!outlives_black_out(index)) crash(index);
    // Machines take longer to boot than a delegation lasts, and here they take no time.
    if (world_.limits.delegation_time > 0s && users_.at(index) &&
        user(index).process.paused_until() < world_.now() + 2 * world_.limits.delegation_time)
      freeze(index, 2 * world_.limits.delegation_time);
  }
  on_black_out(calm);
}

Status Workload::drain() {
  draining_ = true;
  if (!world_.run_until(
          [this] { return !verdict_ || std::ranges::all_of(finished_, std::identity()); }, 5min)) {
    return invalid("a user's call never returns");
  }
  return verdict_;
}

Duration Workload::think_time() const {
  if (world_.one_in(16)) return world_.up_to(1500ms);
  return world_.one_in(2) ? 0s : world_.up_to(5ms);
}

}  // namespace lhrs::sim
