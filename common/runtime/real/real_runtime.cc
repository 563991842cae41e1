#include "common/runtime/real/real_runtime.h"

#include <openssl/rand.h>
#include <sched.h>
#include <unistd.h>

#include <array>
#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/signal_set.hpp>
#include <boost/asio/thread_pool.hpp>

#include "common/runtime/real/tcp_network.h"

namespace lhrs {

namespace asio = boost::asio;

namespace {

constexpr size_t kBlockingThreads = 4;

// Shared with an Asio handler, which may outlive the coroutine that waits for it.
struct Completion {
  explicit Completion(Runtime& runtime) : signal(runtime) {}
  void finish() {
    done = true;
    signal.notify();
  }
  Task<> wait() {
    while (!done) co_await signal.wait();
  }
  Signal signal;
  bool done = false;
  std::exception_ptr failure;
};

}  // namespace

struct RealRuntime::Loop {
  asio::io_context io{1};
  asio::executor_work_guard<asio::io_context::executor_type> busy{io.get_executor()};
  TcpNetwork network{io};
  std::map<int, asio::posix::stream_descriptor> watched;
  std::map<Threads, asio::thread_pool> pools;
  std::array<uint64_t, 64> entropy{};
  size_t entropy_left = 0;
};

RealRuntime::RealRuntime() : loop_(std::make_unique<Loop>()) {}
RealRuntime::~RealRuntime() = default;

Time RealRuntime::now() const {
  // Unlike the monotonic clock, this one counts a suspend, through which a lease must run out.
  timespec time{};
  clock_gettime(CLOCK_BOOTTIME, &time);
  return Time(std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec));
}

int64_t RealRuntime::wall_time() const {
  return Duration(std::chrono::system_clock::now().time_since_epoch()).count();
}

uint64_t RealRuntime::random() {
  auto& entropy = loop_->entropy;
  if (loop_->entropy_left == 0) {
    require(RAND_bytes(reinterpret_cast<uint8_t*>(entropy.data()), sizeof entropy) == 1);
    loop_->entropy_left = entropy.size();
  }
  return entropy.at(--loop_->entropy_left);
}

Network& RealRuntime::network() { return loop_->network; }

asio::io_context& RealRuntime::io() { return loop_->io; }

bool RealRuntime::poll_for(Duration duration) {
  constexpr Duration kCoreIsWanted = 1ms;
  const Time start = now();
  if (start < no_polling_until_) return false;
  for (; now() < start + duration; sched_yield()) {
    if (loop_->io.poll_one() > 0) return true;
  }
  // A sleeper would have been woken sooner.
  if (const Duration away = now() - start; away > kCoreIsWanted)
    no_polling_until_ = start + std::min<Duration>(50 * away, 1s);
  return false;
}

void RealRuntime::run_task(Task<> task) {
  Scope scope;
  scope.spawn(std::move(task));
  for (;;) {
    const Time next = run_due();
    loop_->network.flush();
    if (scope.empty()) return;
    const Duration pause = next == kNever ? Duration(1h) : next - now();
    if (pause > 0s) {
      if (!poll_for(std::min(pause, polling_))) loop_->io.run_one_for(pause);
    } else {
      loop_->io.poll();
    }
  }
}

Task<> RealRuntime::offload(std::function<void()> work, Threads threads) {
  const auto completion = std::make_shared<Completion>(*this);
  const size_t size = threads == Threads::kReaders ? limits().reads_in_flight : kBlockingThreads;
  asio::post(loop_->pools.try_emplace(threads, size).first->second,
             [&io = loop_->io, shared = completion, job = std::move(work)]() mutable {
               try {
                 job();
               } catch (...) {
                 shared->failure = std::current_exception();
               }
               job = nullptr;
               asio::post(io, [ended = std::move(shared)] { ended->finish(); });
             });
  co_await completion->wait();
  if (completion->failure) std::rethrow_exception(completion->failure);
}

Task<> RealRuntime::readable(int descriptor) {
  auto watch = loop_->watched.find(descriptor);
  if (watch == loop_->watched.end()) {
    watch = loop_->watched.try_emplace(descriptor, loop_->io, dup(descriptor)).first;
  }
  const auto completion = std::make_shared<Completion>(*this);
  watch->second.async_wait(asio::posix::stream_descriptor::wait_read,
                           [completion](auto /*error*/) { completion->finish(); });
  co_await completion->wait();
}

Task<Status> RealRuntime::termination() {
  asio::signal_set signals(loop_->io, SIGTERM, SIGINT);
  const auto completion = std::make_shared<Completion>(*this);
  signals.async_wait([completion](auto /*error*/, int /*signal*/) { completion->finish(); });
  co_await completion->wait();
  co_return Ok{};
}

}  // namespace lhrs
