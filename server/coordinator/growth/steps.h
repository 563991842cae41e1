#pragma once

#include "server/coordinator/scheme_rules.h"

namespace lhrs {

// The states that one step can lead to, each without its step id.
pb::FileState after_split(pb::FileState file);
pb::FileState after_merge(pb::FileState file);
pb::FileState after_regrouping(pb::FileState file, uint32_t group_size);

inline bool was_split(const pb::FileState& file) {
  return file.sender().bucket() < file.receiver().bucket();
}
inline bool was_merge(const pb::FileState& file) {
  return file.sender().bucket() > file.receiver().bucket();
}

// The step is the last of those that split or merge one group.
inline bool completes_group(const pb::FileState& file) {
  return file.buckets() % file.group_size() == 0;
}

// Most of what the step hands over is in slots, and so much that copying it would matter.
bool is_worth_cloning(const ClusterMap& map, const NodeReports& reports, const Limits& limits,
                      FileId id, const pb::FileState& next);

// The bytes of the file's records, with a weight for their keys.
uint64_t total_load(const ClusterMap& map, const NodeReports& reports, FileId id);

// How many buckets the file will have once the splits or merges that begin with `next` are done, if
// its load stays as it is. An estimate.
uint32_t expected_buckets(const ClusterMap& map, const NodeReports& reports, FileId id,
                          const pb::FileState& next);
// The step that the settings and the file's load call for, if any.
std::optional<pb::FileState> due_step(const ClusterMap& map, const NodeReports& reports,
                                      const SchemeRules& scheme, FileId id);

}  // namespace lhrs
