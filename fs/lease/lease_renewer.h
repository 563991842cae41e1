#pragma once

#include "fs/lease/open_list.h"

namespace lhrs {

inline constexpr Duration kRenewEvery = 1s;

// A mount's lease: a record that it rewrites every second, and that lists the files it has open.
class LeaseRenewer {
 public:
  explicit LeaseRenewer(FileTable& files);
  Task<> keep_renewing();

  // Locks and new inodes need the lease, since it is what gets them cleaned up.
  Task<Status> established();
  // The same for opening a file, but false once the lease has been lacking for the I/O timeout:
  // a volume that takes no writes must stay readable.
  Task<bool> await_lease();
  // ENFILE if the lease could not list one more open file.
  Task<Status> check_room();
  // Waits until the lease says what holds now.
  Task<Status> renew_now();
  // For the holder to find; see Recaller::ask_through_lease.
  Task<Status> publish_recall(InodeId id, pb::Delegation delegation);
  // Ends the lease, after the renewals have stopped and everything is on disk.
  Task<Status> leave();
  // Told when the mount has lost its lease, and starts over.
  std::function<void()> on_new_id;
  // Told when a snapshot has been restored beneath the mount.
  std::function<void()> on_restored;

 private:
  Task<Status> renew();
  Task<Status> look_for_rollback(Epoch epoch);
  void start_over();

  FileTable& files_;
  Catalog& catalog_;
  Client& client_;
  std::optional<Version> lease_;  // as last written, unless that is in doubt
  // A snapshot keeps its files without one.
  bool established_ = client_.as_of() != 0;
  uint64_t begun_ = 0;  // renewals
  uint64_t stored_ = 0;
  uint64_t wanted_ = 0;
  std::map<uint64_t, std::pair<pb::MountLease::Recall, Time>> recalls_;  // by holder
  Time lacking_since_;
  Epoch epoch_{};  // of the lease's bucket
  OpenList open_list_;
  Signal renewed_;
};

// Removes a mount's lease, and the records of its open files and serials.
Task<Status> forget_mount(Catalog& catalog, uint64_t mount);

}  // namespace lhrs
