#pragma once

#include "common/base/format.h"
#include "common/runtime/runtime.h"
#include "proto/wire.pb.h"

namespace lhrs {

inline constexpr size_t kLargestGreeting = 256;
inline constexpr size_t kLargestFrame = 32 * kMiB;

struct Protocols {
  uint32_t oldest = 1;
  uint32_t newest = kFormat;
};

// Each side sends its protocols with a nonce, and then a keyed hash of both greetings and its own
// role. The secret never crosses the wire, and a proof is of no use on another connection or in the
// other direction. The caller goes first each time, so a stranger gets no proof to guess at.
class Handshake {
 public:
  enum class Side : uint8_t { kCaller, kServer };

  Handshake(Runtime& runtime, Keyring keyring, Side side, Connection& connection,
            Protocols protocols = {});

  bool done() const { return !secret_.empty(); }
  // The newest that both sides speak.
  uint32_t protocol() const { return protocol_; }
  // The secret that was proved has been given up since.
  bool outdated() const { return done() && !keyring_.holds(secret_); }
  // The caller's, unless it has the secret.
  const std::optional<KeyClaim>& key() const { return key_; }
  Status receive(const Parts& frame);

 private:
  Status take_greeting(const pb::Greeting& greeting);
  Status take_proof(const pb::Greeting& greeting);
  void send_proof(std::string_view secret);
  // What the caller holds, if the server has this secret.
  std::string shared(const std::string& secret) const;
  Error refuse(pb::Greeting::Refusal refusal);
  std::string proof_of(Side side, std::string_view secret) const;

  Keyring keyring_;
  Side side_;
  Connection& connection_;
  pb::Greeting own_;
  std::string greetings_;
  uint32_t protocol_ = 0;
  std::string secret_;
  std::optional<KeyClaim> key_;
};

}  // namespace lhrs
