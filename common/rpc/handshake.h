#pragma once

#include "common/runtime/runtime.h"
#include "proto/wire.pb.h"

namespace lhrs {

inline constexpr size_t kLargestGreeting = 256;
inline constexpr size_t kLargestFrame = 32 * kMiB;

std::string keyed_hash(std::string_view secret, std::string_view text);

// Each side sends a nonce, and then a keyed hash of both nonces and its own role. The secret never
// crosses the wire, and a proof is of no use on another connection or in the other direction.
class Handshake {
 public:
  enum class Side : uint8_t { kCaller, kServer };
  Handshake(Runtime& runtime, std::string_view secret, Side side, Connection& connection);

  bool done() const { return done_; }
  Status receive(const Parts& frame);

 private:
  std::string proof_of(Side side) const;
  void send(pb::Greeting greeting);

  std::string_view secret_;
  Side side_;
  Connection& connection_;
  std::string own_nonce_;
  std::string peer_nonce_;
  bool done_ = false;
};

}  // namespace lhrs
