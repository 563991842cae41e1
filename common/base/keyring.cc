#include "common/base/keyring.h"

#include <fmt/format.h>
#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

#include <algorithm>
#include <charconv>

#include "common/base/bytes.h"

namespace lhrs {

constexpr size_t kIdDigits = 16;
constexpr size_t kClaimSize = kIdDigits + 3;

std::optional<KeyClaim> KeyClaim::parse(std::string_view text) {
  if (text.size() != kClaimSize) return std::nullopt;
  KeyClaim claim{0, text.ends_with("ro")};
  const std::string_view digits = text.substr(0, kIdDigits);
  std::from_chars(digits.data(), digits.data() + digits.size(), claim.id, 16);
  return claim.text() == text ? std::optional(claim) : std::nullopt;
}

std::optional<KeyClaim> KeyClaim::of_key(std::string_view key) {
  return key.starts_with(kKeyPrefix) ? parse(key.substr(kKeyPrefix.size(), kClaimSize))
                                     : std::nullopt;
}

std::string KeyClaim::text() const {
  return fmt::format("{:016x}-{}", id, read_only ? "ro" : "rw");
}

std::string KeyClaim::key(std::string_view secret) const {
  const std::string start = std::string(kKeyPrefix) + text();
  std::string whole = start + "-";
  for (const char byte : keyed_hash(secret, start))
    whole += fmt::format("{:02x}", static_cast<uint8_t>(byte));
  return whole;
}

bool Keyring::holds(std::string_view secret) const {
  return std::ranges::find(secrets(), secret) != secrets().end();
}

std::string keyed_hash(std::string_view secret, std::string_view text) {
  std::string digest(SHA256_DIGEST_LENGTH, '\0');
  require(HMAC(EVP_sha256(), secret.data(), static_cast<int>(secret.size()), view_of(text).data(),
               text.size(), reinterpret_cast<uint8_t*>(digest.data()), nullptr) != nullptr);
  return digest;
}

bool same_digest(std::string_view a, std::string_view b) {
  return a.size() == b.size() && CRYPTO_memcmp(a.data(), b.data(), a.size()) == 0;
}

}  // namespace lhrs
