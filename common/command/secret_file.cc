#include "common/command/secret_file.h"

#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include <sstream>

#include "common/base/spelling.h"
#include "common/command/program.h"

namespace lhrs {

Result<std::vector<std::string>> parse_secrets(std::string_view text) {
  constexpr size_t kShortestSecret = 16;
  constexpr size_t kMostSecrets = 4;
  constexpr std::string_view kSpace = " \t\r";
  constexpr std::string_view kCure = "make one with: openssl rand -hex 32";
  LET(text, plain_text(text));
  std::vector<std::string> secrets;
  std::istringstream lines{std::string(text)};
  size_t number = 0;
  for (std::string line; std::getline(lines, line);) {
    ++number;
    line.erase(0, line.find_first_not_of(kSpace));
    line.erase(line.find_last_not_of(kSpace) + 1);
    if (line.empty()) continue;
    // Anyone could guess a remark.
    if (line.starts_with('#'))
      return invalid(
          fmt::format("has a comment on line {}; remove it, since each line is a secret", number));
    if (line.size() < kShortestSecret)
      return invalid(fmt::format("is shorter than {} characters on line {}; {}", kShortestSecret,
                                 number, kCure));
    if (line.starts_with(kKeyPrefix) && !KeyClaim::of_key(line))
      return invalid(fmt::format("has a garbled key on line {}; copy it again, whole", number));
    secrets.push_back(std::move(line));
  }
  if (secrets.empty()) return invalid(fmt::format("is empty; {}", kCure));
  if (secrets.size() > kMostSecrets)
    return invalid(
        fmt::format("has over {} lines; keep one, or two while you rotate it", kMostSecrets));
  return secrets;
}

Result<std::vector<std::string>> read_secrets(const Path& path) {
  const std::string name = "the secret in " + quote(path.string());
  const auto text = read_whole_file(path);
  if (!text) return invalid(text.error().message + "; give a secret file that this user can read");
  struct stat status{};
  if (stat(path.c_str(), &status) != 0 || (status.st_mode & (S_IRWXG | S_IRWXO)) != 0)
    return invalid(name + " is open to other users; make it private with chmod 600");
  auto secrets = parse_secrets(*text);
  return secrets ? secrets : invalid(name + " " + secrets.error().message);
}

std::string make_secret(Runtime& runtime) {
  return fmt::format("{:016x}{:016x}{:016x}{:016x}", runtime.random(), runtime.random(),
                     runtime.random(), runtime.random());
}

std::string mark_of(const std::string& secret) { return to_hex(keyed_hash(secret, "folder")); }

Result<Tls> parse_tls(std::string_view text) {
  LET(const size_t index, choose_name(text, {"auto", "always", "off"}, "a TLS setting"));
  return static_cast<Tls>(index);
}

Task<> follow_secret_file(RealRuntime& runtime, Path path, Keyring keyring,
                          std::function<void()> on_change) {
  // A pipe can be read only once.
  if (std::error_code ignored; !std::filesystem::is_regular_file(path, ignored)) co_return;
  for (int failures = 0;;) {
    co_await runtime.sleep(kSecretTakesEffect / 3);
    const auto read = std::make_shared<Result<std::vector<std::string>>>(Error());
    co_await runtime.offload([read, path] { *read = read_secrets(path); });
    // Once may be an editor that is saving it.
    failures = *read ? 0 : failures + 1;
    if (failures == 2) spdlog::warn("keeping the secret as it was: {}", read->error().message);
    if (!*read || **read == keyring.secrets()) continue;
    keyring.replace(std::move(**read));
    spdlog::info("the secret file has changed, and holds {}",
                 counted(keyring.secrets().size(), "secret"));
    if (on_change) on_change();
  }
}

}  // namespace lhrs
