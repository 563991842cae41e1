#pragma once

#include "fs/data/appender.h"
#include "fs/data/batches_ahead.h"

namespace lhrs {

// A regular file while a mount has it open: the writes that it has not sent yet, and when they go.
class OpenFile : public std::enable_shared_from_this<OpenFile> {
 public:
  OpenFile(FileTable& table, InodeId id);
  OpenFile(const OpenFile&) = delete;
  OpenFile& operator=(const OpenFile&) = delete;
  ~OpenFile();

  InodeId id() const { return id_; }
  FileTable& table() const { return table_; }
  FileStorer& storer() { return storer_; }
  // The mount has lost its lease.
  void revoke();
  Status usable() const { return storer_.usable(); }

  // Adds what the inode does not show yet.
  void overlay(pb::Inode& inode) const;
  Extents unsent(uint64_t from, uint64_t to) const;
  // The buffered appends will not land where `unsent` has them.
  bool misplaces_appends(const pb::Inode& inode) const {
    return !appender_.empty() && inode.size() != appender_.begin();
  }
  // False if no writes are buffered that could take the times along.
  bool carry_times(const pb::Timestamp& mtime, const std::optional<pb::Timestamp>& atime);

  // True if the first writes of a new file will take these along.
  bool carry_attributes(const AttributeChanges& changes);
  bool carries_attributes() const { return !storer_.carried().empty(); }

  // Waits until the mount may buffer more.
  Task<Status> await_room();
  Status write(uint64_t offset, Bytes bytes);
  // Returns the offset. It is buffered if the file is delegated, and otherwise sent at once.
  Task<Result<uint64_t>> append(Bytes bytes);
  // Clears a range, and makes the file `size` long at least. A call that was interrupted while it
  // waited must be called off, or it would clear what later writes have put there.
  Task<Status> clear(uint64_t from, uint64_t to, uint64_t size,
                     std::function<bool()> called_off = {});

  // If these fail, the writes are given up, and `losses` counts it for the file's other users.
  // A flush, unlike the other changes, may be cancelled: it then ends in the background.
  Task<Status> flush();
  // For a close. With writeback, it ends once a small new file has its place in the queue.
  Task<Status> flush_or_queue();
  Task<Status> sync();
  // What rests on a delegation.
  Task<Status> send_delegated();
  // Lets other mounts trust the version of the content again.
  Task<> stop_overwriting();
  uint64_t losses() const { return losses_; }
  const Error& last_loss() const { return last_loss_; }

  // By owner and kind, the handle through which the mount last locked.
  std::map<std::pair<uint64_t, bool>, const void*> lock_owners;
  Lock locking;
  uint32_t lock_changes = 0;  // in the store, without a pause
  Time lock_changed_at;
  // It was opened while the mount could not write its lease, so another may delete it.
  bool unleased = false;

 private:
  enum class Purpose : uint8_t { kBackground, kFlush, kQueue, kSync };

  static Task<> keep_sending(std::shared_ptr<OpenFile> self);
  bool has_unsent() const { return !dirty_.empty() || !appender_.empty(); }
  // Nothing if the append must be sent at once.
  std::optional<uint64_t> buffer_append(const Bytes& bytes);
  void note_buffered();
  // The sending lock. A close that has returned keeps it through an outage, so this may time out.
  Task<Result<Lock::Guard>> await_turn();
  Task<Status> send_aside(Purpose purpose);
  Task<Status> send(Purpose purpose);
  Task<Status> send_appends(Purpose purpose);
  Task<Status> send_writes(Purpose purpose);
  // True if the writes are to be tried again.
  bool note_outcome(const Status& stored, Purpose purpose);
  void note_loss(Error error);
  void drop_unsent();
  void weigh();

  FileTable& table_;
  Catalog& catalog_;
  Client& client_;
  InodeId id_;
  FileStorer storer_{table_, id_};
  Appender appender_{table_, storer_, id_};  // what it has buffered came before all of `dirty_`
  Lock sending_lock_;
  Extents dirty_;
  Extents sending_;
  uint64_t queued_ = 0;  // how often a close has found its place in the queue
  BatchesAhead ahead_;
  uint64_t weight_ = 0;
  uint64_t held_back_ = 0;          // the stripe that last waited for its end
  std::optional<FileTimes> times_;  // of the writes that the inode does not show yet
  bool timer_runs_ = false;
  bool out_of_space_ = false;
  uint64_t losses_ = 0;
  Error last_loss_;
};

}  // namespace lhrs
