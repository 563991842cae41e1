#include "common/command/program.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <spdlog/sinks/rotating_file_sink.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "common/addressing/settings.h"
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
  if (settings.auto_bucket_size()) {
    flags.emplace_back("--bucket-size=auto");
  } else {
    add("--bucket-size", settings.bucket_size());
  }
  add("--block-size", settings.block_size());
  add("--rebuild-after", settings.rebuild_after_ms(), "ms");
  add("--io-timeout", settings.io_timeout_ms(), "ms");
  add("--scrub-every", settings.scrub_every_ms(), "ms");
  const auto add_unless_off = [&](std::string_view flag, uint64_t value, std::string_view unit) {
    if (value == kOff) flags.push_back(fmt::format("{}=off", flag));
    if (value != kOff) add(flag, value, unit);
  };
  add_unless_off("--background-rate", settings.background_rate(), "");
  add_unless_off("--trash", settings.trash_ms(), "ms");
  add_unless_off("--snapshot-every", settings.snapshot_every_ms(), "ms");
  add("--snapshot-keep", settings.snapshot_keep());
  if (settings.node_failure_rate() != 0)
    flags.push_back(fmt::format("--node-failure-rate={}", settings.node_failure_rate()));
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

Result<std::string_view> plain_text(std::string_view content) {
  constexpr std::string_view kByteOrderMark = "\xef\xbb\xbf";
  if (content.starts_with("\xff\xfe") || content.starts_with("\xfe\xff") ||
      content.find('\0') != std::string::npos)
    return invalid("is not plain text; save it as ASCII or UTF-8");
  return content.substr(content.starts_with(kByteOrderMark) ? kByteOrderMark.size() : 0);
}

std::string to_hex(std::string_view bytes) {
  return fmt::format("{:02x}", fmt::join(view_of(bytes), ""));
}

Status start_logging(const std::string& file) {
  constexpr size_t kLogSize = 8 * kMiB;
  constexpr size_t kOldLogs = 3;
  std::shared_ptr<spdlog::logger> logger;
  if (file.empty()) {
    logger =
        std::make_shared<spdlog::logger>("", std::make_shared<spdlog::sinks::stderr_sink_mt>());
  } else {
    TRY(open_path(file, O_WRONLY | O_CREAT | O_APPEND));
    if (std::error_code ignored; !std::filesystem::is_regular_file(file, ignored))
      return invalid("the log " + quote(file) + " cannot be rotated; name a plain file");
    spdlog::file_event_handlers handlers;
    handlers.after_open = [](const std::string& /*name*/, std::FILE* stream) {
      fchmod(fileno(stream), S_IRUSR | S_IWUSR);
      fcntl(fileno(stream), F_SETFD, FD_CLOEXEC);
    };
    logger =
        std::make_shared<spdlog::logger>("", std::make_shared<spdlog::sinks::rotating_file_sink_mt>(
                                                 file, kLogSize, kOldLogs, false, handlers));
  }
  logger->flush_on(spdlog::level::trace);
  spdlog::set_default_logger(std::move(logger));
  spdlog::set_level(spdlog::level::info);
  return Ok{};
}

void raise_file_limit() {
  rlimit limit{};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

}  // namespace lhrs
