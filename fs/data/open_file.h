#pragma once

#include "common/runtime/concurrency.h"
#include "fs/data/batches_ahead.h"
#include "fs/metadata/catalog.h"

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

  Catalog& catalog;
  StripeWriter stripes;
  Time used_at;  // by a program
  std::map<InodeId, std::weak_ptr<OpenFile>> files;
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

  // All content up to this version was written through this object, or is on disk.
  void set_own_version(uint64_t version) { own_version_ = version; }
  void forget_own_version() { own_version_.reset(); }
  void note_own_change(uint64_t from_version) {
    if (own_version_ == from_version) own_version_ = from_version + 1;
  }

  // Waits until the mount may buffer more.
  Task<Status> await_room();
  Status write(uint64_t offset, Bytes bytes);
  // Takes its place from the store and is sent at once. Returns the offset.
  Task<Result<uint64_t>> append(Bytes bytes);
  // Clears a range, and makes the file `size` long at least. A call that was interrupted while it
  // waited must be called off, or it would clear what later writes have put there.
  Task<Status> clear(uint64_t from, uint64_t to, uint64_t size,
                     std::function<bool()> called_off = {});

  // If these fail, the writes are given up, and `losses` counts it for the file's other users.
  // A flush, unlike the other changes, may be cancelled: it then ends in the background.
  Task<Status> flush();
  Task<Status> sync();
  // Lets other mounts trust the version of the content again.
  Task<> stop_overwriting();
  uint64_t losses() const { return losses_; }
  const Error& last_loss() const { return last_loss_; }

  // By owner and kind, the handle through which the mount last locked.
  std::map<std::pair<uint64_t, bool>, const void*> lock_owners;
  Lock locking;
  // It was opened while the mount could not write its lease, so another may delete it.
  bool unleased = false;

 private:
  enum class Purpose : uint8_t { kBackground, kFlush, kSync };
  struct Times {
    pb::Timestamp ctime;
    pb::Timestamp mtime = ctime;
    std::optional<pb::Timestamp> atime;

    void apply(pb::Inode& inode) const;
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
    bool listed = false;     // among the inode's writers
  };

  static Task<> keep_sending(std::shared_ptr<OpenFile> self);
  Task<Status> send(Purpose purpose);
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
  Task<Result<uint64_t>> try_append(Bytes bytes);
  void weigh();

  FileTable& table_;
  Catalog& catalog_;
  Client& client_;
  InodeId id_;
  Lock sending_lock_;
  Extents dirty_;
  Extents sending_;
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
