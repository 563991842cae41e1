#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/base/result.h"

namespace lhrs {

enum class Tls : uint8_t {
  kAuto,  // off loopback
  kAlways,
  kOff,  // never asked for or demanded, but accepted
};

// What a client's key says of itself. A daemon derives the whole key from this and the secret.
struct KeyClaim {
  uint64_t id = 0;
  bool read_only = false;

  static std::optional<KeyClaim> parse(std::string_view text);
  // Nothing if it is a secret.
  static std::optional<KeyClaim> of_key(std::string_view key);
  std::string text() const;
  std::string key(std::string_view secret) const;
  // The ids of a key's clients start as its own does.
  uint64_t client_id(uint64_t random) const { return id >> 32 << 32 | (random & UINT32_MAX); }
  bool has_client(uint64_t client) const { return client >> 32 == id >> 32; }
};

inline constexpr std::string_view kKeyPrefix = "lhrsfs-key-";

// A volume's secrets: one, or more while it is rotated. The first is used to call, and a caller
// may prove any. Copies share them.
class Keyring {
 public:
  Keyring() = default;
  explicit Keyring(std::vector<std::string> secrets, Tls tls = Tls::kAuto) : tls_(tls) {
    replace(std::move(secrets));
  }

  const std::vector<std::string>& secrets() const { return *secrets_; }
  void replace(std::vector<std::string> secrets) { *secrets_ = std::move(secrets); }
  bool holds(std::string_view secret) const;
  // If a client calls with a key in place of the secret.
  std::optional<KeyClaim> claim() const {
    return secrets().empty() ? std::nullopt : KeyClaim::of_key(secrets().front());
  }
  bool demands_tls(bool on_loopback) const {
    return tls_ == Tls::kAlways || (tls_ == Tls::kAuto && !on_loopback);
  }

 private:
  std::shared_ptr<std::vector<std::string>> secrets_ = std::make_shared<std::vector<std::string>>();
  Tls tls_ = Tls::kAuto;
};

inline Error wrong_key() {
  return {Code::kDenied,
          "the key is mistyped, is another volume's, or is older than the secret; get a new one "
          "with lhrsfs key create"};
}
inline Error wrong_secret() {
  return {Code::kDenied, "the secrets differ; pass the volume's own with --secret-file"};
}

// HMAC-SHA256.
std::string keyed_hash(std::string_view secret, std::string_view text);
// In a time that does not tell where they differ.
bool same_digest(std::string_view a, std::string_view b);

}  // namespace lhrs
