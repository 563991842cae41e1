#include "common/addressing/settings.h"

#include <fmt/format.h>

#include <bit>
#include <cmath>

#include "common/addressing/eras.h"
#include "common/base/units.h"
#include "common/coding/code.h"

namespace lhrs {
Status check_values(const pb::Settings& settings) {
  constexpr uint64_t kLongestMilliseconds = 4'000'000'000'000;
  constexpr uint32_t kSmallestPage = 64;
  const auto unless_off = [](uint64_t value) { return value == kOff ? 0 : value; };
  if (std::max({settings.rebuild_after_ms(), settings.io_timeout_ms(), settings.scrub_every_ms(),
                unless_off(settings.trash_ms()), unless_off(settings.snapshot_every_ms())}) >
          kLongestMilliseconds ||
      !std::isfinite(settings.target_mttf_years()))
    return invalid("a time is too long; use 100 years at most");
  if (time_unless_off(settings.snapshot_every_ms()).value_or(1s) < 1s)
    return invalid("--snapshot-every is too short; use 1s or more, or off");
  if (settings.snapshot_keep() >= kMostSnapshots)
    return invalid(fmt::format("--snapshot-keep is too high; use {} at most", kMostSnapshots - 1));
  if (!std::isfinite(settings.node_failure_rate()) || settings.node_failure_rate() < 0)
    return invalid("--node-failure-rate is not possible; use 0.2, for example");
  if (!std::has_single_bit(settings.page_size()) || settings.page_size() < kSmallestPage ||
      settings.page_size() > kLargestRecord / kMostPages)
    return invalid("the page size is not possible; leave it out");
  if (!is_group_size(settings.group_size())) {
    return invalid(fmt::format("--group-size {} is not a power of two up to {}; use 2, 4 or 8",
                               settings.group_size(), kLargestGroup));
  }
  if (std::max(settings.parity(), settings.max_parity()) > kMostParity) {
    return invalid(fmt::format("a parity of {} is too high; use {} at most",
                               std::max(settings.parity(), settings.max_parity()), kMostParity));
  }
  if (settings.parity_step() < 2) return invalid("--parity-step is too low; use 2 or more");
  if (!std::has_single_bit(settings.block_size()) || settings.block_size() > kLargestRecord ||
      settings.block_size() < settings.page_size()) {
    return invalid("--block-size is not a power of two from 4K to 1M; use 256K, for example");
  }
  // The advice must hold for any block size: a command's flags are checked before it knows that.
  if (settings.bucket_size() < settings.block_size())
    return invalid("--bucket-size is less than one block; use 1M or more");
  TRY(parse_scheme(settings.scheme()));
  TRY(parity_range(settings.code()));
  return Ok{};
}

uint32_t most_parity(const pb::Settings& settings) {
  const auto range = parity_range(settings.code());
  return scheme_of(settings) == SchemeKind::kLhg || !range ? 1 : range->most;
}

Status check_seat(const pb::Settings& settings, GroupId group, Position position) {
  TRY(make_scheme(settings, group));
  const uint32_t most = group.file == FileId::kBlocks ? most_parity(settings) : kMostParity;
  if (raw(position) >= group.size + most) return invalid("the volume's code has no such seat");
  return Ok{};
}

Status check_settings(const pb::Settings& settings) {
  TRY(check_values(settings));
  LET(const auto code, make_code(settings.code(), settings.group_size(), settings.page_size()));
  LET(const ParityRange range, parity_range(settings.code()));
  const SchemeKind scheme = scheme_of(settings);
  if (code->columns() != settings.group_size() && scheme != SchemeKind::kLhs) {
    return invalid(
        fmt::format("--code {} mixes data and parity on every node, so no node could hold a whole "
                    "block; add --scheme lhs",
                    settings.code()));
  }
  if (scheme == SchemeKind::kLhs && settings.group_size() == 1)
    return invalid(
        "--scheme lhs with groups of 1 would keep whole blocks on a node; use --group-size 2 or "
        "more");
  const uint32_t parity = std::max(settings.parity(), settings.max_parity());
  if (scheme == SchemeKind::kLhg && parity > 1) {
    return invalid(
        fmt::format("--scheme lhg has one parity record for each record group, so it cannot have "
                    "parity {}; use --parity 1, or --scheme lhrs",
                    parity));
  }
  if (range.least == range.most && (parity > range.most || settings.parity() < range.least)) {
    return invalid(
        fmt::format("--code {0} always tolerates {1} losses; use --parity {1}, or another code",
                    settings.code(), range.most));
  }
  if (parity > range.most) {
    return invalid(fmt::format(
        "--code {0} has {1} parity buckets a group at most; use --parity {1}, or another code",
        settings.code(), range.most));
  }
  return Ok{};
}

pb::Settings default_settings() {
  pb::Settings settings;
  settings.set_group_size(4);
  settings.set_parity(1);
  settings.set_parity_step(16);
  settings.set_max_parity(3);
  settings.set_bucket_size(kGiB);
  settings.set_rebuild_after_ms(to_milliseconds(60s));
  settings.set_io_timeout_ms(to_milliseconds(30s));
  settings.set_code("rs8");
  settings.set_scheme("lhrs");
  settings.set_block_size(256 * kKiB);
  settings.set_page_size(4 * kKiB);
  settings.set_scrub_every_ms(to_milliseconds(7 * 24h));
  return settings;
}

Result<pb::Settings> with_changes(pb::Settings settings, const pb::Settings& changes) {
  settings.MergeFrom(changes);
  if (changes.bucket_size() != 0) settings.set_auto_bucket_size(changes.auto_bucket_size());
  TRY(check_values(settings));
  if (!changes.code().empty() && changes.parity() == 0)
    settings.set_parity(std::max(settings.parity(), parity_range(settings.code())->least));
  settings.set_max_parity(
      std::max(std::min(settings.max_parity(), most_parity(settings)), settings.parity()));
  TRY(check_settings(settings));
  return settings;
}

Result<pb::Settings> retuned(const pb::Settings& settings, const pb::Settings& changes) {
  pb::Settings next = settings;
  next.MergeFrom(changes);
  const auto fixed = [](std::string_view flag, const auto& value) {
    return invalid(fmt::format("this volume was made with {} {}, which cannot change; leave it out",
                               flag, value));
  };
  if (next.block_size() != settings.block_size() || next.page_size() != settings.page_size()) {
    return fixed("--block-size", settings.block_size());
  }
  if (next.code() != settings.code()) return fixed("--code", settings.code());
  if (next.scheme() != settings.scheme()) return fixed("--scheme", settings.scheme());
  if (scheme_of(settings) == SchemeKind::kLhg && next.group_size() != settings.group_size()) {
    return invalid(
        fmt::format("under --scheme lhg a record stays in its group of {}, so --group-size cannot "
                    "change; leave it out",
                    settings.group_size()));
  }
  return with_changes(settings, changes);
}

Status check_enough_domains(uint32_t group_size, uint32_t parity, size_t domains) {
  if (domains >= group_size + parity) return Ok{};
  return invalid(fmt::format(
      "too few nodes: {} data and {} parity buckets a group need {} failure domains, not {}; "
      "add {}, or lower --group-size or --parity",
      group_size, parity, group_size + parity, domains,
      counted(group_size + parity - domains, "node")));
}

AvailabilitySchedule schedule_of(const pb::Settings& settings) {
  if (settings.target_mttf_years() > 0) return {settings.parity(), {}};
  return AvailabilitySchedule::powers(settings.parity(), settings.parity_step(),
                                      settings.max_parity());
}

}  // namespace lhrs
