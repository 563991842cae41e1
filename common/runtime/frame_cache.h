#pragma once

#include <array>
#include <cstddef>
#include <new>

namespace lhrs::detail {

// Keeps the frames of finished coroutines for the next ones. Most are too large for malloc's own
// cache, and in a process that has run for a while it then sorts its whole heap for each.
class FrameCache {
 public:
  static void* take(size_t size) {
    if (size > kLargest) return ::operator new(size);
    Stack& stack = stack_for(size);
    if (stack.top == nullptr) return ::operator new((size / kStep + 1) * kStep);
    Frame* frame = stack.top;
    stack = {frame->next, stack.count - 1};
    return frame;
  }

  static void give(void* frame, size_t size) {
    if (size > kLargest || stack_for(size).count == kMostOfASize) {
      ::operator delete(frame);
      return;
    }
    Stack& stack = stack_for(size);
    stack = {new (frame) Frame{stack.top}, stack.count + 1};
  }

 private:
#ifdef LHRS_SANITIZED
  // A sanitizer must see each frame go.
  static constexpr size_t kLargest = 0;
#else
  static constexpr size_t kLargest = 4095;
#endif
  static constexpr size_t kStep = 128;
  static constexpr size_t kMostOfASize = 64;

  struct Frame {
    Frame* next;
  };
  struct Stack {
    Frame* top;
    size_t count;
  };
  static Stack& stack_for(size_t size) {
    thread_local std::array<Stack, kLargest / kStep + 1> stacks{};
    return stacks[size / kStep];
  }
};

}  // namespace lhrs::detail
