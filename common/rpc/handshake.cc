#include "common/rpc/handshake.h"

#include <fmt/format.h>
#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

namespace lhrs {
namespace {

constexpr uint32_t kProtocol = 1;
constexpr size_t kNonceSize = 16;

}  // namespace

std::string keyed_hash(std::string_view secret, std::string_view text) {
  std::string digest(SHA256_DIGEST_LENGTH, '\0');
  require(HMAC(EVP_sha256(), secret.data(), static_cast<int>(secret.size()), view_of(text).data(),
               text.size(), reinterpret_cast<uint8_t*>(digest.data()), nullptr) != nullptr);
  return digest;
}

Handshake::Handshake(Runtime& runtime, std::string_view secret, Side side, Connection& connection)
    : secret_(secret), side_(side), connection_(connection) {
  while (own_nonce_.size() < kNonceSize) append_number(own_nonce_, runtime.random());
  connection_.limit_frames(kLargestGreeting);
  pb::Greeting greeting;
  greeting.set_nonce(own_nonce_);
  send(std::move(greeting));
}

void Handshake::send(pb::Greeting greeting) {
  greeting.set_protocol(kProtocol);
  connection_.send({serialize(greeting)});
}

std::string Handshake::proof_of(Side side) const {
  const std::string nonces = side == side_ ? own_nonce_ + peer_nonce_ : peer_nonce_ + own_nonce_;
  return keyed_hash(secret_, (side == Side::kCaller ? "caller" : "server") + nonces);
}

Status Handshake::receive(const Parts& frame) {
  const Error garbled = invalid("garbled greeting; only lhrsfs programs may use this port");
  pb::Greeting greeting;
  if (!parse(frame.front().text(), greeting)) return garbled;
  if (greeting.protocol() != kProtocol) {
    return Error{
        Code::kDenied,
        fmt::format("the peer speaks protocol {} and this program {}; upgrade the older one",
                    greeting.protocol(), kProtocol)};
  }
  if (peer_nonce_.empty()) {
    if (greeting.nonce().size() != kNonceSize) return garbled;
    peer_nonce_ = greeting.nonce();
    pb::Greeting answer;
    answer.set_proof(proof_of(side_));
    send(std::move(answer));
    return Ok{};
  }
  const std::string expected = proof_of(side_ == Side::kCaller ? Side::kServer : Side::kCaller);
  if (greeting.proof().size() != expected.size() ||
      CRYPTO_memcmp(greeting.proof().data(), expected.data(), expected.size()) != 0) {
    return Error{Code::kDenied, "the secrets differ; pass the volume's own with --secret-file"};
  }
  done_ = true;
  connection_.limit_frames(kLargestFrame);
  return Ok{};
}

}  // namespace lhrs
