#pragma once

#include "common/base/bytes.h"
#include "common/base/units.h"

namespace lhrs {

// Sizes and times that the daemons must be correct with at any value. The simulator draws them for
// each seed, so that the paths beyond them become common.
struct Limits {
  // Replication. The lengths of a column's log count in records of the largest size.
  Duration stable_within = 500ms;
  Duration idle_after = 100ms;
  uint32_t deltas_per_append = 64;
  uint32_t log_to_flush = 2;
  uint32_t longest_log = 8;
  uint32_t deltas_worth_trimming = 32;
  uint32_t receipts_per_page = 4096;
  Duration propose_above = 450us;  // a quicker write has more to lose by two more messages
  Duration read_lease = 50ms;

  // A mount.
  uint32_t blocks_per_batch_ahead = 32;
  Duration delegation_time = 3500ms;  // after its holder has last seen no recall; 0 for none
  uint32_t lock_changes_to_delegate = 8;
  uint32_t records_per_commit = 512;  // of operations that are written back
  uint32_t heads_per_block = 8;       // the size of a small file; 0 if none has a head
  uint32_t names_per_shard = 16384;
  uint32_t shard_bits = 6;
  uint32_t inodes_per_hash = 8192;

  // The store.
  uint32_t pages_to_destage = 512;
  uint32_t pages_worth_rewriting = 8;  // a sync must then wait for slots as well as for the log
  uint32_t most_dirty_pages = 4096;
  uint32_t most_journal_pages = 16384;
  uint32_t pages_per_segment = 2048;
  uint32_t most_unsynced_records = 1024;  // after a crash they are all read again
  Duration destage_delay = 300ms;
  uint32_t records_before_branches = 16;  // of one size; so few would leave each branch sparse
  uint32_t changes_remembered = 256;      // by each column, and more by one with many records
  uint32_t reads_in_flight = 32;
  Duration disk_hangs_after = 10s;

  // Background work.
  uint32_t ranks_per_slice = 256;
  uint32_t records_per_cleanup = 64;
  uint32_t pages_deleted_to_close = 1024;  // in one burst, and more in a large bucket
  uint32_t records_per_export = 256;
  uint32_t records_per_sort = 8192;
  Duration time_to_publish = 20s;  // a client that takes longer writes the records the plain way
  Duration wait_for_whole_group = 1s;  // new records are then written the plain way

  // The coordinator.
  uint32_t bytes_to_split_in_place = 8 * kMiB;  // of a bucket's slots
  uint32_t groups_ahead_per_node = 3;           // whose splits are prepared before their turn
  uint32_t learners_per_node = 8;
  uint32_t blocks_of_a_short_return = 64;  // many members that have missed no more return at once
  uint32_t successors_per_node = 4;
  uint32_t views_per_save = 100;  // etcd limits the size of a transaction
  Duration review_at_rest_every = 5s;
  Duration excluded_for = 15s;
  Duration slow_for = 8s;  // before a node is left out
  Duration quiet_before_merging = 2s;
};

}  // namespace lhrs
