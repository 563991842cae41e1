#include "common/command/program.h"

#include <fmt/format.h>
#include <malloc.h>

#include "common/base/bytes.h"
#include "common/base/units.h"

namespace lhrs {

std::vector<std::string> settings_flags(const pb::Settings& settings) {
  std::vector<std::string> flags;
  const auto add = [&](std::string_view flag, uint64_t value, std::string_view unit = "") {
    if (value != 0) flags.push_back(fmt::format("{}={}{}", flag, value, unit));
  };
  add("--group-size", settings.group_size());
  add("--parity", settings.parity());
  add("--parity-step", settings.parity_step());
  add("--max-parity", settings.max_parity());
  add("--bucket-size", settings.bucket_size());
  add("--block-size", settings.block_size());
  add("--rebuild-after", settings.rebuild_after_ms(), "ms");
  add("--io-timeout", settings.io_timeout_ms(), "ms");
  add("--scrub-every", settings.scrub_every_ms(), "ms");
  if (settings.background_rate() == UINT64_MAX) {
    flags.emplace_back("--background-rate=off");
  } else {
    add("--background-rate", settings.background_rate());
  }
  if (const double years = settings.target_mttf_years(); years != 0) {
    flags.push_back(years < 0 ? "--target-mttf=off" : fmt::format("--target-mttf={}", years));
  }
  if (!settings.code().empty()) flags.push_back("--code=" + settings.code());
  if (!settings.scheme().empty()) flags.push_back("--scheme=" + settings.scheme());
  return flags;
}

int report_failure(std::string_view program, const Error& error, int code) {
  std::string line =
      error.message.empty() ? std::generic_category().message(error.posix) : error.message;
  std::ranges::replace_if(
      line, [](unsigned char letter) { return std::iscntrl(letter) != 0; }, ' ');
  fmt::print(stderr, "{}: {}\n", program, line);
  return code;
}

Result<std::string> read_secret(const Path& path) {
  constexpr size_t kShortestSecret = 16;
  constexpr std::string_view kByteOrderMark = "\xef\xbb\xbf";
  constexpr std::string_view kSpace = " \t\r\n";
  LET(std::string secret, read_whole_file(path));
  if (secret.starts_with("\xff\xfe") || secret.starts_with("\xfe\xff") ||
      secret.find('\0') != std::string::npos) {
    return invalid("the secret in " + quote(path.string()) +
                   " is not plain text; save it as ASCII or UTF-8");
  }
  if (secret.starts_with(kByteOrderMark)) secret.erase(0, kByteOrderMark.size());
  secret.erase(0, secret.find_first_not_of(kSpace));
  secret.erase(secret.find_last_not_of(kSpace) + 1);
  if (secret.size() >= kShortestSecret) return secret;
  return invalid(fmt::format(
      "the secret in {} is shorter than {} characters; make one with: openssl rand -hex 32",
      quote(path.string()), kShortestSecret));
}

std::string to_hex(std::string_view bytes) {
  return fmt::format("{:02x}", fmt::join(view_of(bytes), ""));
}

void tune_allocator() {
  mallopt(M_MMAP_THRESHOLD, static_cast<int>(8 * kMiB));
  mallopt(M_TRIM_THRESHOLD, static_cast<int>(192 * kMiB));
}

}  // namespace lhrs
