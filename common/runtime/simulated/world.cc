#include "common/runtime/simulated/world.h"

namespace lhrs {

void World::at(Time time, std::function<void()> event) {
  events_.emplace(std::max(time, now_), std::move(event));
}

bool World::run_until(const std::function<bool()>& done, Duration limit) {
  const Time deadline = now_ + limit;
  while (!done()) {
    if (events_.empty() || events_.begin()->first > deadline) {
      now_ = deadline;
      return false;
    }
    const auto event = events_.extract(events_.begin());
    now_ = event.key();
    fingerprint_ = fingerprint_ * 31 + now_.time_since_epoch().count();
    event.mapped()();
  }
  return true;
}

SimulatedProcess::SimulatedProcess(World& world, std::string host, double drift)
    : Runtime(world.limits),
      world_(world),
      host_(std::move(host)),
      rate_(1 + drift),
      born_(world.now()),
      offset_(1min + world.up_to(1000h)) {}

Time SimulatedProcess::now() const {
  return Time(offset_ + std::chrono::duration_cast<Duration>((world_.now() - born_) * rate_));
}

int64_t SimulatedProcess::wall_time() const { return world_.now().time_since_epoch().count(); }

void SimulatedProcess::enter(const std::function<void()>& work) {
  if (failed_) return;
  try {
    work();
    if (const Time next = run_due(); next != kNever) {
      wake_at(world_.now() + std::chrono::ceil<Duration>((next - now()) / rate_) + 1us);
    }
  } catch (...) {
    if (!on_failure) throw;
    failed_ = true;
    world_.at(world_.now(), [alive = std::weak_ptr(alive_), report = on_failure,
                             failure = std::current_exception()] {
      if (!alive.expired()) report(failure);
    });
  }
}

void SimulatedProcess::wake_at(Time time) {
  if (time >= wake_) return;
  wake_ = time;
  world_.at(time, [this, alive = std::weak_ptr(alive_), time] {
    if (alive.expired() || wake_ != time) return;
    wake_ = kNever;
    if (world_.now() < paused_until_) {
      wake_at(paused_until_);
    } else {
      enter([] {});
    }
  });
}

}  // namespace lhrs
