#pragma once

#include "fs/vfs/open_file.h"

namespace lhrs {

inline constexpr Duration kRenewEvery = 1s;

// A mount's lease: a record that it rewrites every second, and that lists the files it has open.
// It also hands out inode serials, from ranges that are on record under the same id.
class Presence {
 public:
  explicit Presence(FileTable& files);
  Task<> keep_renewing();

  // Locks and new inodes need the lease, since it is what gets them cleaned up.
  Task<Status> established();
  Task<Result<uint64_t>> next_serial();
  // Ends the lease, after the renewals have stopped and everything is on disk.
  Task<Status> leave();

 private:
  Task<Status> renew();
  void start_over();

  FileTable& files_;
  Catalog& catalog_;
  Client& client_;
  std::optional<Version> lease_;  // as last written, unless that is in doubt
  bool established_ = false;
  uint64_t renewals_ = 0;
  Signal renewed_;
  Lock taking_serials_;
  uint64_t next_serial_ = 0;
  uint64_t end_serial_ = 0;
};

// Removes a mount's lease and the record of its serials.
Task<Status> forget_mount(Catalog& catalog, uint64_t mount);

}  // namespace lhrs
