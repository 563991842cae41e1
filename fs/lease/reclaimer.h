#pragma once

#include "fs/lease/mount_watch.h"

namespace lhrs {

// Deletes the blocks and attributes that removals and truncations have left, and ends transactions
// that nobody drives. All of its work is on record, so any mount finishes what another began.
class Reclaimer {
 public:
  explicit Reclaimer(FileTable& files);
  // It searches the volume for work so often.
  void start(Duration search_every);
  void stop();
  // After a restore: forgets all that it has found, and lets the client write again.
  void start_afresh();
  const MountWatch& watch() const { return watch_; }

  // The inode has just got a job: a record which says that it has blocks to remove.
  void notice(InodeId id, bool orphan = false);
  // Its job was written back, and is on record only from now on.
  void note_stored(InodeId id);
  // A power cut may have given it its name back, so that any mount may have opened it since.
  void reconsider(InodeId id);
  Task<Status> reap_truncations(InodeId id);
  // Tells other mounts of half-written files, and deletes the blocks of those without an inode.
  Task<Status> mend_half_written();

  // What is left to do, apart from deleting files that are still open. Nothing before it knows.
  std::optional<size_t> backlog() const;
  uint64_t searches() const { return searches_; }

 private:
  struct Job {
    uint64_t look = 0;  // it was on record before this look at the leases
    bool orphan = false;
    uint64_t notices = 0;
  };

  MountWatch::Use use_of(InodeId id, const Job& job) const;
  Task<> keep_searching(Duration every);
  Task<Status> search();
  Task<> keep_working();
  bool yields() const;
  Task<Status> mend(InodeId id);
  // They have one hash.
  Task<Status> work_on(std::vector<InodeId> ids);
  // The inode is as it is on disk, and the job as it was before that was read.
  Task<Status> work_on(InodeId id, Job before, Result<Inode> inode);
  void finish(InodeId id, const Job& before);
  Task<Status> reap_truncations(Inode inode);
  Task<Status> delete_orphan(InodeId id, pb::Inode inode);

  FileTable& files_;
  Catalog& catalog_;
  Client& client_;
  MountWatch watch_;
  std::map<InodeId, Job> jobs_;
  std::set<Key> decisions_;
  uint64_t searches_ = 0;
  Duration search_every_{};
  Scope tasks_;
};

}  // namespace lhrs
