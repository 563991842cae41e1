#include "common/rpc/handshake.h"

#include <fmt/format.h>

namespace lhrs {
namespace {

constexpr size_t kNonceSize = 16;

Error garbled_greeting() {
  return invalid("garbled greeting; only lhrsfs programs may use this port");
}

Error error_of(pb::Greeting::Refusal refusal) {
  if (refusal != pb::Greeting::NEEDS_TLS) return wrong_secret();
  return {Code::kDenied, "only one side has TLS on; give both the same tls setting"};
}

std::string protocols_in_words(const pb::Greeting& greeting) {
  if (greeting.oldest_protocol() == greeting.protocol())
    return fmt::format("protocol {}", greeting.protocol());
  return fmt::format("protocols {} to {}", greeting.oldest_protocol(), greeting.protocol());
}

std::string summary_of(const pb::Greeting& greeting) {
  std::string summary = greeting.nonce();
  append_number(summary, greeting.oldest_protocol(), 4);
  append_number(summary, greeting.protocol(), 4);
  return summary;
}

}  // namespace

Handshake::Handshake(Runtime& runtime, Keyring keyring, Side side, Connection& connection,
                     Protocols protocols)
    : keyring_(std::move(keyring)), side_(side), connection_(connection) {
  own_.set_oldest_protocol(protocols.oldest);
  own_.set_protocol(protocols.newest);
  while (own_.nonce().size() < kNonceSize) append_number(*own_.mutable_nonce(), runtime.random());
  connection_.limit_frames(kLargestGreeting);
  if (side_ == Side::kServer) return;
  key_ = keyring_.claim();
  if (key_) own_.set_key(key_->text());
  connection_.send({serialize(own_)});
}

Status Handshake::receive(const Parts& frame) {
  pb::Greeting greeting;
  if (!parse(frame.front().text(), greeting)) return garbled_greeting();
  if (greeting.refusal() == pb::Greeting::WRONG_SECRET && key_) return wrong_key();
  if (greeting.refusal() != pb::Greeting::NONE) return error_of(greeting.refusal());
  return greetings_.empty() ? take_greeting(greeting) : take_proof(greeting);
}

Status Handshake::take_greeting(const pb::Greeting& greeting) {
  if (connection_.lacks_tls()) return refuse(pb::Greeting::NEEDS_TLS);
  if (side_ == Side::kServer) connection_.send({serialize(own_)});
  protocol_ = std::min(greeting.protocol(), own_.protocol());
  if (protocol_ < std::max(greeting.oldest_protocol(), own_.oldest_protocol())) {
    return Error{Code::kDenied,
                 fmt::format("the peer speaks {} and this program {}; upgrade the older one",
                             protocols_in_words(greeting), protocols_in_words(own_))};
  }
  if (greeting.nonce().size() != kNonceSize) return garbled_greeting();
  if (side_ == Side::kServer) key_ = KeyClaim::parse(greeting.key());
  greetings_ = side_ == Side::kCaller ? summary_of(own_) + summary_of(greeting)
                                      : summary_of(greeting) + summary_of(own_);
  // Any user could take the port of a daemon that has stopped, and pass its callers on to another.
  greetings_ += connection_.binding();
  if (side_ == Side::kCaller) send_proof(keyring_.secrets().front());
  return Ok{};
}

Status Handshake::take_proof(const pb::Greeting& greeting) {
  const Side peer = side_ == Side::kCaller ? Side::kServer : Side::kCaller;
  for (const std::string& secret : keyring_.secrets()) {
    if (same_digest(greeting.proof(), proof_of(peer, shared(secret)))) secret_ = secret;
  }
  if (!done()) return refuse(pb::Greeting::WRONG_SECRET);
  if (side_ == Side::kServer) send_proof(shared(secret_));
  connection_.limit_frames(kLargestFrame);
  return Ok{};
}

std::string Handshake::shared(const std::string& secret) const {
  return side_ == Side::kServer && key_ ? key_->key(secret) : secret;
}

void Handshake::send_proof(std::string_view secret) {
  pb::Greeting greeting;
  greeting.set_proof(proof_of(side_, secret));
  connection_.send({serialize(greeting)});
}

Error Handshake::refuse(pb::Greeting::Refusal refusal) {
  pb::Greeting greeting;
  greeting.set_refusal(refusal);
  connection_.send({serialize(greeting)});
  return error_of(refusal);
}

std::string Handshake::proof_of(Side side, std::string_view secret) const {
  return keyed_hash(secret, (side == Side::kCaller ? "caller" : "server") + greetings_);
}

}  // namespace lhrs
