#pragma once

#include <cstdint>
#include <optional>
#include <source_location>
#include <string>
#include <utility>
#include <variant>

namespace lhrs {

// A code exists only if some caller acts on it. The numbers travel on the wire.
enum class Code : uint8_t {
  kUnavailable = 1,  // try again; Error::in_doubt says whether a write may have been applied
  kConflict = 2,     // a condition did not hold, and nothing was applied
  kNoSpace = 3,
  kDamaged = 4,  // bytes fail their checksum and cannot be decoded
  kInvalid = 5,
  kDenied = 6,      // wrong secret, volume or protocol
  kRevoked = 7,     // the client's lease was taken away
  kPosix = 8,       // see Error::posix
  kOutdated = 9,    // the record has changed since it was read, or its stripe is gone
  kForbidden = 10,  // the caller has a key that is revoked, or may not do this
};

struct Error {
  Code code = Code::kInvalid;
  std::string message;
  int posix = 0;
  // A write was sent and not answered, so it may have committed or may yet. This is no code of its
  // own, since released programs retry on kUnavailable and would not know another.
  bool in_doubt = false;
};

inline Error unavailable(std::string message) { return {Code::kUnavailable, std::move(message)}; }
inline Error in_doubt(std::string message) {
  return {Code::kUnavailable, std::move(message), 0, true};
}
// For a step whose outcome does not decide that of the whole change.
inline Error without_doubt(Error error) {
  error.in_doubt = false;
  return error;
}
inline Error invalid(std::string message) { return {Code::kInvalid, std::move(message)}; }
inline Error posix(int number) { return {Code::kPosix, {}, number}; }

[[noreturn]] void abort_at(std::source_location where);
// Ends the process if an invariant is broken, in release builds too. It is only for what this
// process has made itself: bad input from a peer or a disk is an error.
inline void require(bool holds, std::source_location where = std::source_location::current()) {
  if (!holds) [[unlikely]]
    abort_at(where);
}

struct Ok {};

template <class T>
class [[nodiscard]] Result {
 public:
  Result(T value) : state_(std::move(value)) {}
  Result(Error error) : state_(std::move(error)) {}

  explicit operator bool() const { return state_.index() == 0; }
  bool is(Code code) const { return !*this && error().code == code; }
  bool is_in_doubt() const { return !*this && error().in_doubt; }
  T& operator*() { return std::get<0>(state_); }
  const T& operator*() const { return std::get<0>(state_); }
  T* operator->() { return &**this; }
  const T* operator->() const { return &**this; }
  const Error& error() const { return std::get<1>(state_); }

 private:
  std::variant<T, Error> state_;
};

using Status = Result<Ok>;

}  // namespace lhrs

// Pass an error on to the caller. The CO_ forms are for coroutines.
// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are keywords and declarations.
#define LHRS_JOIN_(a, b) a##b
#define LHRS_JOIN(a, b) LHRS_JOIN_(a, b)
#define LHRS_LET(leave, held, target, ...) \
  auto held = (__VA_ARGS__);               \
  if (!held) leave held.error();           \
  target = std::move(*held)
#define LHRS_TRY(leave, ...)                                            \
  do {                                                                  \
    if (const auto& tried = (__VA_ARGS__); !tried) leave tried.error(); \
  } while (false)
// NOLINTEND(bugprone-macro-parentheses)
#define TRY(...) LHRS_TRY(return, __VA_ARGS__)
#define CO_TRY(...) LHRS_TRY(co_return, __VA_ARGS__)
#define LET(target, ...) LHRS_LET(return, LHRS_JOIN(held_, __COUNTER__), target, __VA_ARGS__)
#define CO_LET(target, ...) LHRS_LET(co_return, LHRS_JOIN(held_, __COUNTER__), target, __VA_ARGS__)
