#pragma once

#include "fs/metadata/operation.h"

namespace lhrs {

enum class AccessTimes : uint8_t { kNever, kRelative, kStrict };

// Access times go out in the background, since reading must not need a write to succeed, and
// together, since the files of a directory share a bucket.
class AccessClock {
 public:
  AccessClock(Catalog& catalog, AccessTimes rule) : catalog_(catalog), rule_(rule) {}

  AccessTimes rule() const { return rule_; }
  // True if that has changed the time.
  bool note_read(const Inode& inode);
  void forget(InodeId id) { pending_.erase(id); }
  void overlay(Inode& inode) const;
  Task<> write_all();

 private:
  struct Pending {
    pb::Timestamp replaces;
    pb::Timestamp time;
  };

  bool is_due(const pb::Inode& inode) const;
  Task<> keep_writing();
  Task<Status> set_times(Operation& operation, const std::vector<InodeId>& ids);
  Task<Status> write(std::vector<InodeId> ids);

  Catalog& catalog_;
  AccessTimes rule_;
  std::map<InodeId, Pending> pending_;
  bool timed_out_ = false;
  Scope writer_;
};

}  // namespace lhrs
