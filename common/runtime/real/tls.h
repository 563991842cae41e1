#pragma once

#include <memory>

#include "common/base/bytes.h"
#include "common/base/keyring.h"
#include "common/base/result.h"

struct ssl_st;

namespace lhrs {

// One end of a TLS 1.3 stream, apart from its socket. The pre-shared key is derived from the
// volume's secret, and an ephemeral key exchange keeps past traffic safe if that leaks.
class TlsSession {
 public:
  static constexpr uint8_t kFirstByte = 0x16;

  TlsSession(Keyring keyring, bool dials);
  TlsSession(const TlsSession&) = delete;
  TlsSession& operator=(const TlsSession&) = delete;

  bool established() const;
  void feed(ByteView from_peer);
  // Also moves the handshake on. 0 if it needs more from the peer.
  Result<size_t> decrypt(ByteSpan out);
  // Once established.
  [[nodiscard]] bool encrypt(ByteView bytes);
  // What is to be sent.
  Bytes take_output();

 private:
  struct Callbacks;

  Keyring keyring_;
  std::string identity_;
  std::string opening_;  // what the peer has sent before it has proved anything
  std::unique_ptr<ssl_st, void (*)(ssl_st*)> ssl_;
};

}  // namespace lhrs
