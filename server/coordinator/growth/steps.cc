#include "server/coordinator/growth/steps.h"

#include "common/addressing/features.h"
#include "common/addressing/scheme_registry.h"
#include "common/addressing/settings.h"
#include "server/coordinator/growth/auto_size.h"

namespace lhrs {
namespace {

// In tenths of the bucket size. Far apart, so that a file does not swing between the two.
constexpr uint64_t kMeanLoadToSplit = 8;
constexpr uint64_t kMeanLoadAfterMerging = 3;

struct FileLoad {
  uint64_t total = 0;
  uint64_t fullest = 0;
  bool exact = true;
};

FileLoad load_of(const ClusterMap& map, const NodeReports& reports, FileId id) {
  const uint64_t weight_of_a_key = map.settings().page_size() / 32;
  const FileImage image = map.image(id);
  FileLoad file;
  for (uint32_t bucket = 0; bucket < image.buckets(); ++bucket) {
    const pb::BucketReport& report = reports.bucket(id, bucket);
    const bool exact =
        report.open() && !report.leftovers() && report.level() == image.level_of(BucketId{bucket});
    // Up to half of what it reports may have been handed on.
    const uint64_t load =
        (report.data_bytes() + report.records() * weight_of_a_key) / (exact ? 1 : 2);
    file.total += load;
    file.fullest = std::max(file.fullest, load);
    file.exact &= exact;
  }
  return file;
}

}  // namespace

uint64_t total_load(const ClusterMap& map, const NodeReports& reports, FileId id) {
  return load_of(map, reports, id).total;
}

bool is_worth_cloning(const ClusterMap& map, const NodeReports& reports, const Limits& limits,
                      FileId id, const pb::FileState& next) {
  const pb::BucketReport& report = reports.bucket(id, next.sender().bucket());
  if (!has_feature(map.volume(), Feature::kStripeClones) || holds_parity(id) ||
      !(was_split(next) || was_merge(next)) ||
      report.slot_bytes() <
          std::max<uint64_t>(limits.bytes_to_split_in_place, report.data_bytes() / 2))
    return false;
  const auto scheme = make_scheme(map.settings(), group_at(id, next.sender()));
  return scheme && (*scheme)->stripes() == Scheme::Stripes::kOfRecordGroups;
}

pb::FileState after_split(pb::FileState file) {
  *file.mutable_sender() = site_of(file, image_of(file).split_pointer());
  *file.mutable_receiver() = site_of(file, BucketId{file.buckets()});
  file.set_buckets(file.buckets() + 1);
  return file;
}

pb::FileState after_merge(pb::FileState file) {
  file.set_buckets(file.buckets() - 1);
  *file.mutable_sender() = site_of(file, BucketId{file.buckets()});
  *file.mutable_receiver() = site_of(file, image_of(file).split_pointer());
  return file;
}

pb::FileState after_regrouping(pb::FileState file, uint32_t group_size) {
  const BucketId bucket{file.regrouped()};
  *file.mutable_sender() = site_of(file, bucket);
  *file.mutable_receiver() = make_site(bucket, group_size);
  const bool last = raw(bucket) + 1 == file.buckets();
  file.set_regrouped(last ? 0 : raw(bucket) + 1);
  file.set_next_group_size(last ? 0 : group_size);
  if (last) file.set_group_size(group_size);
  return file;
}

uint32_t expected_buckets(const ClusterMap& map, const NodeReports& reports, FileId id,
                          const pb::FileState& next) {
  const FileLoad load = load_of(map, reports, id);
  const uint64_t size = bucket_size_for(map, id, load.total);
  const uint64_t least = least_buckets(map, id);
  const uint64_t group_size = next.group_size();
  if (was_merge(next)) {
    const uint64_t fewest =
        round_up(load.total * 10 / kMeanLoadAfterMerging / size + 1, group_size);
    return std::min(std::max(fewest, least), round_down(next.buckets(), group_size));
  }
  const uint64_t by_mean = load.total * 10 / kMeanLoadToSplit / size;
  const uint64_t by_fullest = std::bit_ceil(divide_up(load.fullest, size)) << map.image(id).level();
  return round_up(std::max<uint64_t>({std::min<uint64_t>({by_mean, by_fullest, INT32_MAX}), least,
                                      next.buckets()}),
                  group_size);
}

std::optional<pb::FileState> due_step(const ClusterMap& map, const NodeReports& reports,
                                      const SchemeRules& scheme, FileId id) {
  const pb::FileState& file = map.file(id);
  const uint32_t buckets = file.buckets();
  if (scheme.stands_still(map, id)) return std::nullopt;
  if (file.next_group_size() != 0) return after_regrouping(file, file.next_group_size());
  // Whole groups come and go, since a stripe needs all buckets of its group at one level.
  if (buckets % file.group_size() != 0)
    return was_merge(file) ? after_merge(file) : after_split(file);
  if (const uint32_t size = group_size_of(map.settings(), id); size != file.group_size()) {
    return buckets % size != 0 ? after_split(file) : after_regrouping(file, size);
  }
  const FileLoad load = load_of(map, reports, id);
  const uint64_t size = bucket_size_for(map, id, load.total);
  const uint64_t tenth = size / 10;
  // No split divides one huge directory, so an overflow alone would split without end.
  const bool overflows = load.fullest > size && load.total / buckets > tenth * kMeanLoadToSplit;
  const uint32_t least = least_buckets(map, id);
  // A node that is down could not take its share.
  const bool is_narrow = buckets < least && reports.all_have_stored(0);
  if (scheme.may_split(map, id) && (overflows || is_narrow)) return after_split(file);
  const uint32_t fewer = buckets - file.group_size();
  if (scheme.may_merge(id) && load.exact && fewer >= least &&
      load.total / fewer < tenth * kMeanLoadAfterMerging)
    return after_merge(file);
  return std::nullopt;
}

}  // namespace lhrs
