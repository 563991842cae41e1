#pragma once

#include "fs/data/open_file.h"
#include "fs/operations/change_lock.h"

namespace lhrs {

// The lists of locks that this mount keeps in memory, since it changes them often and is alone at
// their files. The store says only who keeps them, so others count all as taken until it hands them
// back: at a recall, or a moment after the last lock has gone.
class KeptLocks {
 public:
  explicit KeptLocks(Catalog& catalog) : catalog_(catalog), runtime_(catalog.client().runtime()) {}

  // For these, the caller holds the file's `locking`.
  // Counts a change in the store. True if there have been many of late.
  bool is_worth_keeping(OpenFile& file) const;
  void keep(std::shared_ptr<OpenFile> file, pb::FileLocks locks);
  // The list, if it may be used. If not, it is in the store afterwards.
  Task<Result<pb::FileLocks*>> find(OpenFile& file);

  Task<> hand_all_back();

 private:
  struct Kept {
    std::shared_ptr<OpenFile> file;
    pb::FileLocks locks;
    Time used_at;
    bool returning = false;  // the store may have it already
  };

  Task<Status> hand_back(OpenFile& file);
  Task<> watch(std::shared_ptr<OpenFile> file);

  Catalog& catalog_;
  Runtime& runtime_;
  std::map<const OpenFile*, Kept> kept_;
  Scope watchers_;
};

}  // namespace lhrs
