#pragma once

#include <cstdint>

#include "common/base/result.h"
#include "proto/cluster.pb.h"

// The one list of what each format adds, and the one check of who may use a volume.
namespace lhrs {

enum class Feature : uint8_t {
  kChangeNotices,     // see pb::Baseline
  kStripeCompaction,  // records move out of stripes that are mostly deleted
  kStripeClones,      // a split or merge hands over whole stripes, with their parity
  kSortedRanks,       // ranks have generations and branches, and are sorted into stripes for clones
  kChangeHistory,     // a member that returns compares only the ranks that have changed
  kSplitsAhead,       // buckets copy their records before it is their turn to split
  kSplitLeases,       // a mount lists its open files in more than one record
  kAppendFences,      // a write beyond a stalled append has that refused, and made again
  kDelegations,       // a mount that works alone on an inode asks nobody, and others recall that
  kHeads,             // a small file's content lies beside its inode
  kDirectoryShards,   // a huge directory spreads over several hashes
  kSnapshots,         // buckets keep old versions, and a restore shuts other writers out
  kTrash,             // an inode outlives its last name
  kQuotas,            // each change of an inode also changes its directories' counters
  kClientKeys,        // read-only mounts keep their locks in records of their own
  kProposals,         // a write counts as done before the followers have its Δ-record
  kReadLeases,        // a bucket holds writes back while a walk trusts what it has read
};

// What only nodes see is on once all of them know it. What an earlier mount would misread waits for
// `lhrsfs upgrade`.
bool has_feature(const pb::Volume& volume, Feature feature);

// Refuses, with the remedy, unless the volume has the feature.
Status check_feature(const pb::Volume& volume, Feature feature);

// Stored formats count from 1, and format 1 did not store its number.
constexpr uint32_t stored_format(uint32_t number) { return number == 0 ? 1 : number; }

enum class Peer : uint8_t { kNode, kOther };
// Refuses, with the remedy, a program that knows no format beyond `format`.
Status check_peer_format(const pb::Volume& volume, Peer peer, uint32_t format);

}  // namespace lhrs
