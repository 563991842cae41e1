#pragma once

#include "common/addressing/eras.h"
#include "fs/metadata/catalog.h"

namespace lhrs {

// It has all that was closed on any mount before the call.
Task<Status> create_snapshot(Client& client, std::string name);
Task<Status> delete_snapshot(Client& client, std::string name);
// The error says what to do.
Result<pb::Snapshot> snapshot_named(const Client& client, std::string_view name);
// By era: the bytes that deleting only that snapshot would free, without parity.
Task<Result<std::map<uint64_t, uint64_t>>> measure_snapshots(Client& client);

struct ChangeCounts {
  uint64_t made = 0;  // inodes
  uint64_t changed = 0;
  uint64_t deleted = 0;
  uint64_t records = 0;
};
// Of the live tree, since that snapshot.
Task<Result<ChangeCounts>> count_changes(Client& client, uint64_t era);

// Has the mounts with `writeback` store what they have queued, if this client may ask them.
Task<Status> collect_queued(Client& client);

// The files in which users have records.
std::vector<FileId> files_of_users(const Client& client);
// Each record that one era sees in another way than the other, as the first sees it. Either may be
// 0, the first for the live tree and the other for an empty volume. Damaged records are an error.
using RecordVisitor = std::function<Task<Status>(FileId, const Record&)>;
Task<Status> visit_differences(Client& client, uint64_t era, uint64_t other, RecordVisitor visit);

}  // namespace lhrs
