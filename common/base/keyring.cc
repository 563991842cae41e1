#include "common/base/keyring.h"

#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

#include <algorithm>

#include "common/base/bytes.h"

namespace lhrs {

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
