#pragma once

#include <boost/intrusive/list.hpp>
#include <coroutine>
#include <optional>
#include <utility>

#include "common/runtime/frame_cache.h"

namespace lhrs {

namespace detail {

template <class T>
struct Outcome {
  std::optional<T> value;
  void return_value(T result) { value.emplace(std::move(result)); }
  // NOLINTNEXTLINE(bugprone-unchecked-optional-access): taken only after return_value.
  T take() { return std::move(*value); }
};

template <>
struct Outcome<void> {
  void return_void() {}
  void take() {}
};

using Link =
    boost::intrusive::list_base_hook<boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;
template <class T>
using List = boost::intrusive::list<T, boost::intrusive::constant_time_size<false>>;

}  // namespace detail

// A coroutine that starts when it is awaited. Destroying it cancels it, and whatever it awaits:
// that is how an epoch ends and how a simulated process dies. Reference arguments must outlive it.
// An exception is fatal to the process and goes straight to the event loop.
template <class T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type : detail::Outcome<T> {
    std::coroutine_handle<> continuation;

    static void* operator new(size_t size) { return detail::FrameCache::take(size); }
    static void operator delete(void* frame, size_t size) { detail::FrameCache::give(frame, size); }

    struct Resume : std::suspend_always {
      std::coroutine_handle<> await_suspend(std::coroutine_handle<promise_type> done) noexcept {
        return done.promise().continuation;
      }
    };
    Task get_return_object() { return Task(Handle::from_promise(*this)); }
    std::suspend_always initial_suspend() { return {}; }
    Resume final_suspend() noexcept { return {}; }
    void unhandled_exception() { throw; }
  };

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, {})) {}
  Task& operator=(Task&&) = delete;
  ~Task() {
    if (handle_) handle_.destroy();
  }

  bool await_ready() const { return false; }
  std::coroutine_handle<> await_suspend(std::coroutine_handle<> caller) {
    handle_.promise().continuation = caller;
    return handle_;
  }
  T await_resume() { return handle_.promise().take(); }

 private:
  using Handle = std::coroutine_handle<promise_type>;
  explicit Task(Handle handle) : handle_(handle) {}
  Handle handle_;
};

// Owns running tasks. Declare it after all that they use, so that they are cancelled first.
// A task must not cancel its own scope.
class Scope {
 public:
  Scope() = default;
  Scope(const Scope&) = delete;
  Scope& operator=(const Scope&) = delete;
  ~Scope() { cancel(); }

  // Runs the task up to its first suspension before returning.
  void spawn(Task<> task) {
    const auto root = run(std::move(task)).handle;
    roots_.push_back(root.promise());
    root.resume();
  }
  void cancel() {
    while (!roots_.empty()) Root::Handle::from_promise(roots_.back()).destroy();
  }
  bool empty() const { return roots_.empty(); }

 private:
  struct Root {
    struct promise_type : detail::Link {
      Root get_return_object() { return {Handle::from_promise(*this)}; }
      std::suspend_always initial_suspend() { return {}; }
      std::suspend_never final_suspend() noexcept { return {}; }
      void return_void() {}
      void unhandled_exception() { throw; }
    };
    using Handle = std::coroutine_handle<promise_type>;
    Handle handle;
  };
  static Root run(Task<> task) { co_await task; }

  detail::List<Root::promise_type> roots_;
};

// Runs a function at the end of a block, also when the coroutine is cancelled.
template <class Function>
class [[nodiscard]] Finally {
 public:
  explicit Finally(Function function) : function_(std::move(function)) {}
  Finally(const Finally&) = delete;
  Finally& operator=(const Finally&) = delete;
  ~Finally() { function_(); }

 private:
  Function function_;
};

}  // namespace lhrs
