#pragma once

#include "fs/vfs/open_list.h"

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
  // The same for opening a file, but false once the lease has been lacking for the I/O timeout:
  // a volume that takes no writes must stay readable.
  Task<bool> await_lease();
  // ENFILE if the lease could not list one more open file.
  Task<Status> check_room();
  Task<Result<uint64_t>> next_serial();
  // Ends the lease, after the renewals have stopped and everything is on disk.
  Task<Status> leave();

 private:
  Task<Status> renew();
  Task<Status> look_for_rollback(uint64_t epoch);
  void start_over();

  FileTable& files_;
  Catalog& catalog_;
  Client& client_;
  std::optional<Version> lease_;  // as last written, unless that is in doubt
  bool established_ = false;
  Time lacking_since_;
  uint64_t epoch_ = 0;  // of the lease's bucket
  OpenList open_list_;
  Signal renewed_;
  Lock taking_serials_;
  uint64_t next_serial_ = 0;
  uint64_t end_serial_ = 0;
};

// Removes a mount's lease, and the records of its open files and serials.
Task<Status> forget_mount(Catalog& catalog, uint64_t mount);

}  // namespace lhrs
