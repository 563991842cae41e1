#include "common/runtime/real/tls.h"

#include <openssl/err.h>
#include <openssl/sha.h>
#include <openssl/ssl.h>

#include <array>

namespace lhrs {

namespace {

constexpr size_t kLongestOpening = 4 * kKiB;

// OpenSSL would set aside whatever length the first message declares, up to 128 KiB.
bool is_modest(std::string_view opening) {
  constexpr size_t kRecordHeader = 5;
  constexpr size_t kMessageHeader = 4;
  if (opening.size() < kRecordHeader + kMessageHeader || opening.front() != TlsSession::kFirstByte)
    return true;
  return number_at(opening, 3, 2) >= kMessageHeader &&
         number_at(opening, kRecordHeader + 1, 3) <= kLongestOpening &&
         opening.size() <= kLongestOpening;
}

}  // namespace

struct TlsSession::Callbacks {
  static TlsSession& of(SSL* ssl) { return *static_cast<TlsSession*>(SSL_get_ex_data(ssl, 0)); }
  static std::string identity_of(std::string_view secret) {
    return keyed_hash(secret, "tls identity");
  }

  static SSL_SESSION* session_for(SSL* ssl, std::string_view secret) {
    constexpr std::array<uint8_t, 2> kAes128GcmSha256{0x13, 0x01};
    const std::string key = keyed_hash(secret, "tls key");
    SSL_SESSION* session = SSL_SESSION_new();
    require(session != nullptr &&
            SSL_SESSION_set1_master_key(session, view_of(key).data(), key.size()) == 1 &&
            SSL_SESSION_set_cipher(session, SSL_CIPHER_find(ssl, kAes128GcmSha256.data())) == 1 &&
            SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION) == 1);
    return session;
  }

  static int offer_key(SSL* ssl, const EVP_MD* /*digest*/, const uint8_t** identity, size_t* size,
                       SSL_SESSION** session) {
    TlsSession& self = of(ssl);
    const std::string& secret = self.keyring_.secrets().front();
    self.identity_ = identity_of(secret);
    if (const auto claim = KeyClaim::of_key(secret)) self.identity_ += claim->text();
    *identity = view_of(self.identity_).data();
    *size = self.identity_.size();
    *session = session_for(ssl, secret);
    return 1;
  }

  // Without a key the handshake fails, since there is no certificate to fall back on.
  static int find_key(SSL* ssl, const uint8_t* identity, size_t size, SSL_SESSION** session) {
    *session = nullptr;
    const std::string_view offered = text_of({identity, size});
    const std::string_view digest = offered.substr(0, SHA256_DIGEST_LENGTH);
    const auto claim = KeyClaim::parse(offered.substr(digest.size()));
    for (const std::string& secret : of(ssl).keyring_.secrets()) {
      const std::string shared = claim ? claim->key(secret) : secret;
      if (*session == nullptr && same_digest(identity_of(shared), digest))
        *session = session_for(ssl, shared);
    }
    return 1;
  }

  static SSL_CTX* context() {
    static SSL_CTX* const shared = [] {
      SSL_CTX* made = SSL_CTX_new(TLS_method());
      require(made != nullptr && SSL_CTX_set_min_proto_version(made, TLS1_3_VERSION) == 1 &&
              SSL_CTX_set_ciphersuites(made, "TLS_AES_128_GCM_SHA256") == 1 &&
              SSL_CTX_set_num_tickets(made, 0) == 1);
      SSL_CTX_clear_options(made, SSL_OP_ALLOW_NO_DHE_KEX);
      SSL_CTX_set_session_cache_mode(made, SSL_SESS_CACHE_OFF);
      SSL_CTX_set_psk_use_session_callback(made, offer_key);
      SSL_CTX_set_psk_find_session_callback(made, find_key);
      return made;
    }();
    return shared;
  }
};

TlsSession::TlsSession(Keyring keyring, bool dials)
    : keyring_(std::move(keyring)), ssl_(SSL_new(Callbacks::context()), SSL_free) {
  BIO* input = BIO_new(BIO_s_mem());
  BIO* output = BIO_new(BIO_s_mem());
  require(ssl_ && input != nullptr && output != nullptr &&
          SSL_set_ex_data(ssl_.get(), 0, this) == 1);
  SSL_set_bio(ssl_.get(), input, output);
  if (!dials) {
    SSL_set_accept_state(ssl_.get());
    return;
  }
  // No authority is trusted, so a server that answers with a certificate is refused.
  SSL_set_verify(ssl_.get(), SSL_VERIFY_PEER, nullptr);
  SSL_set_connect_state(ssl_.get());
}

bool TlsSession::established() const { return SSL_is_init_finished(ssl_.get()) == 1; }

void TlsSession::feed(ByteView from_peer) {
  if (!established()) {
    opening_ += text_of(from_peer).substr(0, kLongestOpening + 1);
    if (!is_modest(opening_)) return;
  }
  require(BIO_write(SSL_get_rbio(ssl_.get()), from_peer.data(),
                    static_cast<int>(from_peer.size())) == std::ssize(from_peer));
}

Result<size_t> TlsSession::decrypt(ByteSpan out) {
  if (!is_modest(opening_))
    return invalid("a TLS greeting is too long; only lhrsfs programs may use this port");
  size_t count = 0;
  const int outcome = SSL_read_ex(ssl_.get(), out.data(), out.size(), &count);
  if (outcome == 1) return count;
  if (SSL_get_error(ssl_.get(), outcome) == SSL_ERROR_WANT_READ) return size_t{0};
  const unsigned long error = ERR_get_error();
  ERR_clear_error();
  const int reason = ERR_GET_REASON(error);
  if (reason == SSL_R_SSLV3_ALERT_HANDSHAKE_FAILURE ||
      reason == SSL_R_NO_SUITABLE_SIGNATURE_ALGORITHM || reason == SSL_R_NO_SHARED_CIPHER)
    return keyring_.claim() ? wrong_key() : wrong_secret();
  const char* text = ERR_reason_error_string(error);
  return invalid(std::string("TLS has failed (") + (text == nullptr ? "closed" : text) +
                 "); only lhrsfs programs may use this port");
}

bool TlsSession::encrypt(ByteView bytes) {
  size_t count = 0;
  if (SSL_write_ex(ssl_.get(), bytes.data(), bytes.size(), &count) == 1) return true;
  ERR_clear_error();
  return false;
}

Bytes TlsSession::take_output() {
  BIO* output = SSL_get_wbio(ssl_.get());
  Bytes bytes = Bytes::uninitialized(BIO_ctrl_pending(output));
  if (!bytes.empty())
    require(BIO_read(output, bytes.data(), static_cast<int>(bytes.size())) == std::ssize(bytes));
  return bytes;
}

}  // namespace lhrs
