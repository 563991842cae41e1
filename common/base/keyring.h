#pragma once

#include <cstdint>
#include <memory>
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
  bool demands_tls(bool on_loopback) const {
    return tls_ == Tls::kAlways || (tls_ == Tls::kAuto && !on_loopback);
  }

 private:
  std::shared_ptr<std::vector<std::string>> secrets_ = std::make_shared<std::vector<std::string>>();
  Tls tls_ = Tls::kAuto;
};

inline Error wrong_secret() {
  return {Code::kDenied, "the secrets differ; pass the volume's own with --secret-file"};
}

// HMAC-SHA256.
std::string keyed_hash(std::string_view secret, std::string_view text);
// In a time that does not tell where they differ.
bool same_digest(std::string_view a, std::string_view b);

}  // namespace lhrs
