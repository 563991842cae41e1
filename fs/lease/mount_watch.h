#pragma once

#include <deque>

#include "fs/lease/lease_renewer.h"

namespace lhrs {

// How long a mount may fail to renew its lease, while the volume takes writes, before it is dead.
inline constexpr Duration kMountTimeout = 30s;

// Watches the leases of the other mounts, and cleans up after those that die.
class MountWatch {
 public:
  explicit MountWatch(Catalog& catalog);
  Task<> run();
  void stop() { eviction_.cancel(); }

  // Has the leases read again soon. What happened before the call is before the returned look.
  uint64_t next_look();
  enum class Use : uint8_t { kUnknown, kOpen, kClosed };
  // Whether another mount has the file open, if none can have opened it since that look.
  Use use_of(InodeId id, uint64_t since_look) const;
  // Mounts that have not renewed since the watch began, or that are being cleaned up after.
  size_t doubtful() const;
  // For other mounts, as of the last look.
  bool has_lease(uint64_t mount) const { return mounts_.contains(mount); }
  bool is_overdue(uint64_t mount) const {
    return has_lease(mount) && mounts_.at(mount).silent >= kMountTimeout;
  }
  uint64_t looks() const { return looks_; }
  Signal& looked() { return looked_; }

 private:
  struct Watched {
    pb::MountLease lease;
    std::deque<std::pair<uint64_t, uint64_t>> renewals_by_look;
    uint64_t listed_after = 0;  // its list of open files was made after this look
    std::set<uint64_t> open;
    std::set<InodeId> spilled;
    Duration silent{};
    bool renewed = false;
  };

  Task<Status> look();
  void note(Watched& watched, pb::MountLease lease, Duration passed) const;
  void follow_recalls(const pb::MountLease& lease);
  Task<> evict(uint64_t mount, uint64_t renewals);
  Task<Status> revoke(uint64_t mount, uint64_t renewals);
  Task<Status> erase_read_locks(uint64_t mount, InodeId id);
  Task<Status> sweep(uint64_t mount, InodeId first, InodeId end, bool was_open);

  Catalog& catalog_;
  Client& client_;
  std::map<uint64_t, Watched> mounts_;
  uint64_t begun_ = 0;
  uint64_t looks_ = 0;
  uint64_t wanted_ = 0;
  Time looked_at_;
  Signal asked_;
  Signal looked_;
  Scope eviction_;
};

}  // namespace lhrs
