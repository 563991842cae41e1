#include "common/command/options.h"

#include <charconv>
#include <cmath>

#include "common/addressing/settings.h"
#include "common/base/bytes.h"
#include "common/command/secret_file.h"

namespace lhrs {
namespace {

constexpr const char* kSettingsGroup = "Settings";

template <class T>
CLI::Option* add_parsed(CLI::App& command, const std::string& flag,
                        Result<T> (*parser)(std::string_view), std::function<void(T)> take,
                        const std::string& help) {
  const auto convert = [flag, parser, take = std::move(take)](const std::string& text) {
    const Result<T> value = parser(text);
    if (!value) throw CLI::ValidationError(flag, value.error().message);
    take(*value);
  };
  return command.add_option_function<std::string>(flag, convert, help);
}

Result<uint64_t> parse_count(std::string_view text) {
  constexpr size_t kMostDigits = 9;
  const bool digits =
      text.size() <= kMostDigits && text.find_first_not_of("0123456789") == std::string::npos;
  const uint64_t count = digits ? std::strtoul(std::string(text).c_str(), nullptr, 10) : 0;
  if (count == 0) return invalid(quote(text) + " is not a count; use a whole number from 1 on");
  return count;
}

Result<uint64_t> parse_rate(std::string_view text) {
  if (text == "off") return kOff;
  LET(const uint64_t size, parse_size(text));
  if (size < kKiB) return invalid("that rate is too low; use 1K or more, or off");
  return size;
}

Result<double> parse_years(std::string_view text) {
  if (text == "off") return -1.0;
  double years = 0;
  const auto [rest, problem] = std::from_chars(text.begin(), text.end(), years);
  if (problem == std::errc() && rest == text.end() && years > 0 && std::isfinite(years))
    return years;
  return invalid(quote(text) + " is not a number of years; write it like 1000 or 1e6, or off");
}

Result<uint64_t> parse_time_or_off(std::string_view text) {
  if (text == "off") return kOff;
  LET(const Duration time, parse_duration(text));
  return time == 0s ? kOff : to_milliseconds(time);
}

Result<double> parse_failure_rate(std::string_view text) {
  constexpr double kLeast = 1e-6;
  constexpr double kMost = 1000;
  auto rate = parse_years(text);
  if (rate && *rate >= kLeast && *rate <= kMost) return rate;
  return invalid(quote(text) +
                 " is not a number of failures a year; write it like 0.2, from 1e-6 to 1000");
}

void check_so_far(const pb::Settings& settings) {
  pb::Settings loosest = default_settings();
  loosest.set_block_size(loosest.page_size());
  loosest.MergeFrom(settings);
  if (const Status changed = check_values(loosest); !changed)
    throw CLI::ValidationError(changed.error().message);
}

void add_name(CLI::App& command, pb::Settings& settings, const std::string& flag,
              std::string* (pb::Settings::*field)(), const std::string& help) {
  const auto take = [&settings, field](const std::string& value) {
    *(settings.*field)() = value;
    check_so_far(settings);
  };
  command.add_option_function<std::string>(flag, take, help)
      ->type_name("NAME")
      ->group(kSettingsGroup);
}

Result<uint64_t> parse_positive_size(std::string_view text) {
  LET(const uint64_t size, parse_size(text));
  if (size == 0) return invalid("a size of 0 is too small; use 8M, for example");
  return size;
}

// 0 stands for auto.
Result<uint64_t> parse_bucket_size(std::string_view text) {
  if (text == "auto") return 0;
  return parse_positive_size(text);
}

void add_sizes(CLI::App& command, pb::Settings& settings) {
  add_parsed<uint64_t>(
      command, "--bucket-size", parse_bucket_size,
      [&settings](uint64_t value) {
        settings.set_auto_bucket_size(value == 0);
        settings.set_bucket_size(value == 0 ? default_settings().bucket_size() : value);
        check_so_far(settings);
      },
      "A data bucket above this reports an overflow; auto follows the number of nodes (auto)")
      ->type_name("SIZE|auto")
      ->group(kSettingsGroup);
  add_parsed<uint64_t>(
      command, "--block-size", parse_positive_size,
      [&settings](uint64_t value) {
        settings.set_block_size(std::min<uint64_t>(value, UINT32_MAX));
        check_so_far(settings);
      },
      "The largest record of a file; fixed (256K)")
      ->type_name("SIZE")
      ->group(kSettingsGroup);
}

void add_safeguards(CLI::App& command, pb::Settings& settings) {
  const auto time = [&](const std::string& flag, void (pb::Settings::*set)(uint64_t),
                        const std::string& help) {
    const auto take = [&settings, set](uint64_t value) {
      (settings.*set)(value);
      check_so_far(settings);
    };
    add_parsed<uint64_t>(command, flag, parse_time_or_off, take, help)
        ->type_name("TIME|off")
        ->group(kSettingsGroup);
  };
  time("--trash", &pb::Settings::set_trash_ms, "How long deleted files are kept (off)");
  time("--snapshot-every", &pb::Settings::set_snapshot_every_ms,
       "How often the volume takes a snapshot (off)");
  add_parsed<uint64_t>(
      command, "--snapshot-keep", parse_count,
      [&settings](uint64_t value) {
        settings.set_snapshot_keep(value);
        check_so_far(settings);
      },
      "How many of those it keeps (24)")
      ->type_name("N")
      ->group(kSettingsGroup);
  add_parsed<double>(
      command, "--node-failure-rate", parse_failure_rate,
      [&settings](double rate) { settings.set_node_failure_rate(rate); },
      "Failures of a node or domain a year, for --target-mttf and the estimate in status (0.2)")
      ->type_name("RATE")
      ->group(kSettingsGroup);
}

}  // namespace

CLI::Option* add_size(CLI::App& command, const std::string& flag, std::optional<uint64_t>& value,
                      const std::string& help) {
  return add_parsed<uint64_t>(
             command, flag, parse_positive_size, [&value](uint64_t size) { value = size; }, help)
      ->type_name("SIZE");
}

CLI::Option* add_duration(CLI::App& command, const std::string& flag,
                          std::function<void(Duration)> take, const std::string& help) {
  return add_parsed<Duration>(command, flag, parse_duration, std::move(take), help)
      ->type_name("TIME");
}

CLI::Option* add_text(CLI::App& command, const std::string& flag,
                      Result<std::string> (*parser)(std::string_view), std::string& value,
                      const std::string& help) {
  return add_parsed<std::string>(
      command, flag, parser, [&value](std::string text) { value = std::move(text); }, help);
}

CLI::Option* add_count(CLI::App& command, const std::string& flag, uint32_t& value,
                       const std::string& help) {
  return add_parsed<uint64_t>(
             command, flag, parse_count, [&value](uint64_t count) { value = count; }, help)
      ->type_name("N");
}

void add_tls(CLI::App& command, Tls& tls) {
  add_parsed<Tls>(
      command, "--tls", parse_tls, [&tls](Tls value) { tls = value; },
      "Encrypt off loopback, always, or only for peers that ask (auto)")
      ->type_name("auto|always|off");
}

void add_settings(CLI::App& command, pb::Settings& settings) {
  using Settings = pb::Settings;

  const auto count = [&](const std::string& flag, void (Settings::*set)(uint32_t),
                         const std::string& help) {
    add_parsed<uint64_t>(
        command, flag, parse_count,
        [&settings, set](uint64_t value) {
          (settings.*set)(value);
          check_so_far(settings);
        },
        help)
        ->type_name("N")
        ->group(kSettingsGroup);
  };
  const auto time = [&](const std::string& flag, void (Settings::*set)(uint64_t),
                        const std::string& help) {
    add_duration(
        command, flag,
        [&settings, set](Duration value) {
          (settings.*set)(std::max<uint64_t>(to_milliseconds(value), 1));
        },
        help)
        ->group(kSettingsGroup);
  };
  count("--group-size", &Settings::set_group_size, "Data buckets a group, a power of two (4)");
  count("--parity", &Settings::set_parity, "The least number of parity buckets a group (1)");
  count("--parity-step", &Settings::set_parity_step,
        "One more parity from N, N^2, ... data buckets (16)");
  count("--max-parity", &Settings::set_max_parity, "Where that growth stops (3)");
  add_parsed<double>(
      command, "--target-mttf", parse_years,
      [&settings](double years) { settings.set_target_mttf_years(years); },
      "Choose the parity for this mean time to data loss, in place of the steps (off)")
      ->type_name("YEARS|off")
      ->group(kSettingsGroup);
  add_sizes(command, settings);
  add_parsed<uint64_t>(
      command, "--background-rate", parse_rate,
      [&settings](uint64_t value) { settings.set_background_rate(value); },
      "What a node may copy each second for splits, merges, moves and rebuilds (off)")
      ->type_name("SIZE|off")
      ->group(kSettingsGroup);
  time("--rebuild-after", &Settings::set_rebuild_after_ms,
       "How long a node may be away before it is rebuilt (60s)");
  time("--io-timeout", &Settings::set_io_timeout_ms,
       "How long a call waits for unavailable data (30s)");
  time("--scrub-every", &Settings::set_scrub_every_ms,
       "How often the volume verifies itself (168h)");
  add_safeguards(command, settings);
  add_name(command, settings, "--code", &Settings::mutable_code,
           "The code of blocks: rs8, rs16, evenodd, convolutional or bcode; fixed (rs8)");
  add_name(command, settings, "--scheme", &Settings::mutable_scheme,
           "How blocks are protected: lhrs, lhg or lhs; fixed (lhrs)");
}

std::optional<int> parse_command_line(CLI::App& program, int argc, char** argv) {
  program.set_version_flag("--version", program.get_name() + " " LHRS_VERSION);
  program.require_subcommand(1);
  try {
    program.parse(argc, argv);
    return std::nullopt;
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() == 0) return program.exit(error);
    const auto chosen = program.get_subcommands();
    const std::string command =
        program.get_name() + (chosen.empty() ? "" : " " + chosen.front()->get_name());
    const auto unknown = program.remaining();
    const std::string cause = chosen.empty() && !unknown.empty()
                                  ? quote(unknown.front()) + " is not a command"
                                  : error.what();
    return report_failure(program.get_name(), invalid(cause + "; see " + command + " --help"),
                          kExitUsage);
  }
}

}  // namespace lhrs
