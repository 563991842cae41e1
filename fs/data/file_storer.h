#pragma once

#include "fs/data/carried_attributes.h"
#include "fs/data/file_table.h"
#include "fs/data/file_update.h"

namespace lhrs {

// Stores the updates of one open file, one at a time. Blocks are written first and the inode last,
// so a size never shows bytes that are not there.
class FileStorer {
 public:
  FileStorer(FileTable& table, InodeId id)
      : table_(table), catalog_(table.catalog), client_(catalog_.client()), id_(id) {}

  // The mount has lost its lease, so the file and its locks may have been given away.
  void revoke() { revoked_ = true; }
  Status usable() const;
  CarriedAttributes& carried() { return carried_; }
  const CarriedAttributes& carried() const { return carried_; }

  // False if an append has lost its place.
  Task<Result<bool>> try_store(FileUpdate update);
  Task<Status> store(FileUpdate update);
  // As store, but a small new file's inode is queued behind its block, without waiting for that.
  Task<Status> store_in_queue(FileUpdate update, std::function<void()> on_queued);
  // The queued inode shows a block that is not stored yet.
  bool has_shut_gate() const { return has_shut_gate_; }
  // After the writes that were to carry them have been given up.
  Task<> store_carried();
  // An update has failed, and some of the blocks may have changed all the same.
  void give_up();
  // Puts on disk what any mount has stored. `has_synced` if an update has just done so in part.
  Task<Status> sync(bool has_synced);

  // The inode on disk lists this mount among its writers.
  bool is_overwriting() const { return overwriting_; }
  Task<> stop_overwriting();

  // All content up to this version was written through this object, or is on disk.
  void set_own_version(std::optional<uint64_t> version) { own_version_ = version; }
  // This mount has taken the content to the next version.
  void note_own_change(uint64_t from_version);

  // Told when another mount has changed the owner or mode before the carried ones were stored.
  std::function<void()> on_attributes_dropped;

 private:
  struct InodeUpdate {
    // Of the content, unless the blocks must be written again.
    std::optional<uint64_t> from_version;
    bool overtakes = false;  // an append
    bool drops_carried = false;
    bool listed = false;  // among the inode's writers
  };

  // Plans the update's head too.
  Task<Result<pb::Inode>> inode_for(FileUpdate& update);
  // False if the inode is still to be written. kOutdated if a block is of a later generation.
  Task<Result<bool>> write_content(const pb::Inode& inode, const FileUpdate& update);
  Task<Status> write_blocks(const pb::Inode& inode, const FileUpdate& update, bool sync);
  Task<Status> change_block(const Blocks& blocks, BlockChange change, bool sync);
  // The inode would stay as it is, apart from the version of the content.
  bool only_overwrites(const pb::Inode& inode, const FileUpdate& update) const;
  // False if the inode must be written after all.
  Task<Result<bool>> overwrite(const pb::Inode& inode, const FileUpdate& update);
  // False if the blocks must be written again, for what has become of the file since that state.
  Task<Result<bool>> write_inode(FileUpdate& update, const pb::Inode& before);
  Task<Result<bool>> write_inode_and_sync(FileUpdate& update, const pb::Inode& before);
  Task<Result<InodeUpdate>> update_inode(Operation& operation, const FileUpdate& update,
                                         const pb::Inode& before);
  Catalog::Freshness freshness_for_sync() const;

  FileTable& table_;
  Catalog& catalog_;
  Client& client_;
  InodeId id_;
  CarriedAttributes carried_;
  bool revoked_ = false;
  bool overwriting_ = false;
  bool has_shut_gate_ = false;
  Effects effects_;
  std::optional<Error> failure_;  // of a block of the update that is being stored
  std::optional<uint64_t> own_version_;
  uint64_t durable_generation_ = 0;
};

// Takes the mount off the inode's writers. Returns the version of the content before, if it was
// one.
Task<Result<std::optional<uint64_t>>> drop_writer(Catalog& catalog, InodeId id, uint64_t mount);

}  // namespace lhrs
