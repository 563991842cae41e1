#pragma once

#include <functional>
#include <memory>

#include "common/runtime/runtime.h"

namespace boost::asio {
class io_context;  // NOLINT(readability-identifier-naming): the name is Asio's.
}

namespace lhrs {

// The runtime of a real process, on Boost.Asio. Fork before making one.
class RealRuntime final : public Runtime {
 public:
  RealRuntime();
  ~RealRuntime() override;

  Time now() const override;
  int64_t wall_time() const override;
  uint64_t random() override;
  Network& network() override;
  // For servers that speak other protocols on this thread.
  boost::asio::io_context& io();

  // Looks for events so long before it sleeps, since waking a core costs more than a short call.
  void poll_before_sleeping(Duration duration) { polling_ = duration; }

  // Runs the event loop until the task ends.
  void run_task(Task<> task);
  template <class T>
  T run(Task<T> task) {
    std::optional<T> result;
    const auto keep = [&]() -> Task<> { result.emplace(co_await task); };
    run_task(keep());
    // NOLINTNEXTLINE(bugprone-unchecked-optional-access): the task has ended.
    return std::move(*result);
  }

  // Reads have threads of their own, so that no sync waits behind them.
  enum class Threads : uint8_t { kGeneral, kReaders };
  // Runs blocking work on another thread. It goes on if the caller is cancelled, so it must own
  // what it touches. Its exception is thrown again in the caller.
  Task<> offload(std::function<void()> work, Threads threads = Threads::kGeneral);
  Task<> readable(int descriptor);
  // Ends at SIGTERM or SIGINT.
  Task<Status> termination();

 private:
  struct Loop;
  bool poll_for(Duration duration);

  std::unique_ptr<Loop> loop_;
  Duration polling_{};
  Time no_polling_until_;
};

}  // namespace lhrs
