#pragma once

#include "fs/admin/snapshots.h"
#include "tests/sim/cluster.h"

namespace lhrs::sim {

using RecordSet = std::map<std::string, std::string>;
// By path: the mode, the owner, and a regular file's content.
using TreeImage = std::map<std::string, std::string>;

// Of `blocks`, through a scan with small pages. An era of 0 is the present.
Task<Result<RecordSet>> read_record_set(Client& client, uint64_t era);
// What the bucket says differs between two snapshots must take one to the other.
Task<Status> check_differences(Client& client, uint64_t era, const RecordSet& records,
                               uint64_t other_era, RecordSet other);

Task<Result<TreeImage>> read_tree(Vfs& vfs, InodeId directory = kRootInode);
Task<Result<TreeImage>> read_tree_as_of(const Client& live, uint64_t era);

// Afterwards no bucket may hold an old version.
Status delete_all_snapshots(Cluster& cluster, User& user);

}  // namespace lhrs::sim
