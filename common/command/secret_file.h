#pragma once

#include "common/base/keyring.h"
#include "common/runtime/real/posix.h"
#include "common/runtime/real/real_runtime.h"

namespace lhrs {

inline constexpr std::string_view kUsualSecretFile = "/etc/lhrsfs/secret";
// By then every process that follows a secret file has seen a change.
inline constexpr Duration kSecretTakesEffect = 3s;

// One a line, without the byte order mark and the white space that editors add.
Result<std::vector<std::string>> parse_secrets(std::string_view text);
// It refuses a file that others may read or write.
Result<std::vector<std::string>> read_secrets(const Path& path);
std::string make_secret(Runtime& runtime);
// What shows that stored data belongs to the holders of a secret.
std::string mark_of(const std::string& secret);
Result<Tls> parse_tls(std::string_view text);

// Keeps the keyring as the file has it. While the file is unusable, the secrets stay as they are.
Task<> follow_secret_file(RealRuntime& runtime, Path path, Keyring keyring,
                          std::function<void()> on_change = {});

}  // namespace lhrs
