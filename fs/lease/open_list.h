#pragma once

#include "fs/data/open_file.h"

namespace lhrs {

// The list of a mount's open files. What would make its lease long spills into records of their
// own, which are written only when they change. A file stays in its record while it is open, and
// is there before it leaves the lease, so a reader of the lease and then of the records misses
// none.
class OpenList {
 public:
  explicit OpenList(FileTable& files) : files_(files), client_(files.catalog.client()) {}

  size_t capacity() const;
  // Brings the records up to date, and puts the rest into the lease.
  Task<Status> write(pb::MountLease& lease);
  // For a new id.
  void reset();

 private:
  Task<Status> write_record(uint8_t number);

  FileTable& files_;
  Client& client_;
  std::map<uint8_t, std::set<InodeId>> spilled_;
  std::set<uint8_t> unwritten_;
  uint64_t version_ = 0;
};

Task<Result<std::set<InodeId>>> read_spilled_inodes(Catalog& catalog, uint64_t mount);
Task<Status> erase_spilled_inodes(Catalog& catalog, uint64_t mount);

}  // namespace lhrs
