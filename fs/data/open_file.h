#pragma once

#include "common/runtime/concurrency.h"
#include "fs/data/batches_ahead.h"
#include "fs/operations/set_attributes.h"

namespace lhrs {

class OpenFile;

// What the open files of one mount share.
struct FileTable {
  // Limits of memory, in blocks.
  static constexpr uint64_t kMostDirty = 512;
  static constexpr uint64_t kMostReadAhead = 256;

  explicit FileTable(Catalog& catalog)
      : catalog(catalog), stripes(catalog.client()), changed(catalog.client().runtime()) {}
  std::shared_ptr<OpenFile> open(InodeId id);
  std::shared_ptr<OpenFile> find(InodeId id) const;
  // Sends what the files have buffered on the strength of a delegation.
  Task<> send_delegated();

  Catalog& catalog;
  StripeWriter stripes;
  Time used_at;  // by a program
  std::map<InodeId, std::weak_ptr<OpenFile>> files;
  std::set<InodeId> delegated;  // those that may have something for `send_delegated`
  uint64_t dirty_weight = 0;
  uint64_t blocks_read_ahead = 0;
  Signal changed;
  // Told when this mount takes a file's content from one version to the next.
  std::function<void(InodeId, uint64_t from_version)> on_written;
  // Told when writes are given up, which readers may have cached.
  std::function<void(InodeId)> on_lost;
  // Told when a power cut may have undone what any mount wrote.
  std::function<void()> on_rollback;
  // Files whose blocks may have changed without their inodes. The reclaimer sees to them.
  std::set<InodeId> half_written;
  Scope tasks;
};

// A regular file while a mount has it open: the writes that it has not sent yet.
// Blocks are written first and the inode last, so a size never shows bytes that are not there.
class OpenFile : public std::enable_shared_from_this<OpenFile> {
 public:
  OpenFile(FileTable& table, InodeId id);
  OpenFile(const OpenFile&) = delete;
  OpenFile& operator=(const OpenFile&) = delete;
  ~OpenFile();

  InodeId id() const { return id_; }
  FileTable& table() const { return table_; }
  // The mount has lost its lease, so the file and its locks may have been given away.
  void revoke();
  Status usable() const;

  // Adds what the inode does not show yet.
  void overlay(pb::Inode& inode) const;
  Extents unsent(uint64_t from, uint64_t to) const;
  // False if no writes are buffered that could take the times along.
  bool carry_times(const pb::Timestamp& mtime, const std::optional<pb::Timestamp>& atime);

  // True if the first writes of a new file will take these along.
  bool carry_attributes(const AttributeChanges& changes);
  bool carries_attributes() const { return carried_.has_value(); }

  // All content up to this version was written through this object, or is on disk.
  void set_own_version(uint64_t version) { own_version_ = version; }
  void forget_own_version() { own_version_.reset(); }
  void note_own_change(uint64_t from_version) {
    if (own_version_ == from_version) own_version_ = from_version + 1;
  }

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
  friend struct FileTable;
  enum class Purpose : uint8_t { kBackground, kFlush, kQueue, kSync };
  // Where appends go.
  struct Claim {
    uint64_t offset = 0;
    uint64_t generation = 0;
  };
  struct Times {
    pb::Timestamp ctime;
    pb::Timestamp mtime = ctime;
    std::optional<pb::Timestamp> atime;

    void apply(pb::Inode& inode) const;
  };
  // Attributes that wait for the first writes.
  struct Carried {
    AttributeChanges changes;
    pb::Inode before;

    // Another mount that has got past the delegation has the last word.
    bool fits(const pb::Inode& inode) const {
      return inode.mode() == before.mode() && inode.uid() == before.uid() &&
             inode.gid() == before.gid() && inode.attribute_names().empty();
    }
  };
  struct Update {
    std::vector<BlockChange> changes;
    uint64_t size = 0;
    Times times;
    // Of an append, the generation in which it claimed its place.
    std::optional<uint64_t> claim;
    bool sync = false;
    bool has_overtaken = false;  // the appends that were under way
    // A generation in which it may overwrite blocks of a later one.
    std::optional<uint64_t> unfenced_in;
    StripeStager::Ahead ahead;
  };

  struct InodeUpdate {
    std::optional<uint64_t>
        from_version;        // of the content, unless the blocks must be written again
    bool overtakes = false;  // an append
    bool drops_carried = false;
    bool listed = false;  // among the inode's writers
  };

  static Task<> keep_sending(std::shared_ptr<OpenFile> self);
  bool has_unsent() const { return !dirty_.empty() || !appends_.empty(); }
  void note_buffered();
  Task<Status> send_aside(Purpose purpose);
  Task<Status> send(Purpose purpose);
  Task<Status> send_writes(Purpose purpose);
  // After the writes that were to carry them have been given up.
  Task<> store_carried();
  // True if the writes are to be tried again.
  bool note_outcome(const Status& stored, Purpose purpose);
  // The inode is queued behind the blocks, without waiting for them.
  Task<Status> store_in_queue(Update update);
  // kOutdated if an append has lost its place.
  Task<Status> store(Update update);
  // False if the inode is still to be written. kOutdated if a block is of a later generation.
  Task<Result<bool>> write_content(const pb::Inode& inode, const Update& update);
  Task<Result<bool>> write_inode_and_sync(Update& update, const pb::Inode& before);
  void give_up();
  Task<Result<pb::Inode>> inode_for(const Update& update);
  Task<Status> write_blocks(const pb::Inode& inode, const Update& update, bool sync);
  Task<Status> change_block(const Blocks& blocks, BlockChange change, bool sync);
  // The inode would stay as it is, apart from the version of the content.
  bool only_overwrites(const pb::Inode& inode, const Update& update) const;
  // False if the inode must be written after all.
  Task<Result<bool>> overwrite(const pb::Inode& inode, const Update& update);
  // False if the blocks must be written again, for a truncation or an append since that state.
  Task<Result<bool>> write_inode(Update& update, const pb::Inode& before);
  Task<Result<InodeUpdate>> update_inode(Operation& operation, const Update& update,
                                         const pb::Inode& before);
  // Nothing if the append must be sent at once.
  std::optional<uint64_t> buffer_append(const Bytes& bytes);
  Task<Status> send_appends(Purpose purpose);
  // With a claim, it repeats an append that has timed out.
  Task<Result<uint64_t>> store_append(Bytes bytes, Times times, std::optional<Claim>& claim);
  Task<Result<uint64_t>> try_append(Bytes bytes, Times times, std::optional<Claim>& claim);
  Catalog::Freshness freshness_for_sync() const;
  void weigh();

  FileTable& table_;
  Catalog& catalog_;
  Client& client_;
  InodeId id_;
  Lock sending_lock_;
  Extents dirty_;
  Extents sending_;
  // They came before all of `dirty_`, and lie where they are expected to land.
  Extents appends_;
  uint64_t appends_begin_ = 0;
  uint64_t claimed_bytes_ = 0;  // of their start, which is being sent or has timed out
  std::optional<Claim> claim_;
  std::optional<Carried> carried_;
  uint64_t queued_ = 0;  // how often a close has found its place in the queue
  BatchesAhead ahead_;
  uint64_t weight_ = 0;
  uint64_t held_back_ = 0;      // the stripe that last waited for its end
  std::optional<Times> times_;  // of the writes that the inode does not show yet
  bool overwriting_ = false;    // the inode on disk lists this mount among its writers
  bool timer_runs_ = false;
  bool revoked_ = false;
  bool out_of_space_ = false;
  Effects effects_;
  std::optional<Error> failure_;  // of a block of the update that is being stored
  std::optional<uint64_t> own_version_;
  uint64_t durable_generation_ = 0;
  uint64_t losses_ = 0;
  Error last_loss_;
};

// Takes the mount off the inode's writers. Returns the version of the content before, if it was
// one.
Task<Result<std::optional<uint64_t>>> drop_writer(Catalog& catalog, InodeId id, uint64_t mount);

}  // namespace lhrs
