#pragma once

#include "fs/metadata/catalog.h"

namespace lhrs {

// One attempt at an atomic change of the namespace. The first attempt reads from the cache, since
// the commit checks everything that was read.
class Operation {
 public:
  Operation(Catalog& catalog, bool use_cache)
      : catalog_(catalog), use_cache_(use_cache), now_(catalog.now()) {
    transaction().client = catalog.client().id();
  }

  const Client& client() const { return catalog_.client(); }
  // For reads that the commit does not check.
  Catalog& catalog() const { return catalog_; }
  const pb::Timestamp& now() const { return now_; }
  Transaction& transaction() { return commit_.transaction; }
  // It is the first attempt, which reads from the cache.
  bool may_guess() const { return use_cache_; }
  // The caller builds on its being in the store, so it is not written back.
  void commit_at_once() { commit_.may_wait = false; }
  // What it adds is in the files already, or has had room set aside.
  void ignore_quotas() { commit_.needs_room = false; }
  // No sync waits for it, and nobody is told if a power cut undoes it.
  void mark_transient() { part_.reset(); }
  // It changes what a file holds.
  void mark_content() { part_ = UnsyncedWrites::Part::kContent; }

  Task<Result<Version>> get(Key key);
  // As get, for a record that is seldom there: the first attempt does not look.
  Task<Result<Version>> get_rare(Key key);
  // Changes to the inode are committed.
  Task<Result<pb::Inode*>> inode(InodeId id);
  // The directory or shard that has the name, or is to get it.
  Task<Result<pb::Inode*>> directory(const NamePlace& place);
  pb::Inode& create_inode(InodeId id) { return inodes_[id]; }
  void erase_inode(InodeId id);
  void touch(pb::Inode& inode) const { *inode.mutable_mtime() = *inode.mutable_ctime() = now_; }

  // Asks for the inode to be delegated. If it `buffers`, readers too will recall it.
  void delegate(InodeId id, bool buffers = false);

  Task<Result<std::optional<pb::Entry>>> entry(const NamePlace& place);
  void put_entry(const NamePlace& place, InodeId id, uint32_t mode);
  void erase_entry(const NamePlace& place) {
    transaction_.erase(entry_key(place.shard, place.name));
  }
  // ENOTEMPTY if the directory or shard has a name or a shard. The commit checks it again.
  Task<Status> expect_empty(InodeId id);
  // Before the inode is read, if `head` will be needed. A second read would let another mount that
  // changes the file all the time come first again and again.
  Task<Status> expect_head(InodeId id);
  Task<Result<Bytes>> head(InodeId id);
  // Its inode must have been read.
  void set_head(InodeId id, Bytes bytes);
  // Has some mount delete the blocks that the inode no longer needs.
  Task<Status> add_reclaim_job(InodeId id);

 private:
  friend class Catalog;
  // An entry changes only with its directory, which tells whether it is delegated.
  Task<Status> guard_directories();
  // What the queue will erase counts as gone.
  Task<Result<bool>> is_emptied_by_queue(InodeId id, const pb::NameRange& entries);
  // Keeps the directories' counts.
  void count_entries();
  // It has read nothing but what the delegations vouch for.
  bool is_certain();
  // Whose sync must tell if the change is undone: for a shard, that of its directory.
  InodeId subject_of(InodeId id) const;
  // False if there is nothing to commit.
  bool finalize();

  Catalog& catalog_;
  bool use_cache_;
  bool guessed_ = false;
  bool outdated_ = false;  // it must be run again, whatever it has returned
  std::optional<UnsyncedWrites::Part> part_ = UnsyncedWrites::Part::kRest;
  pb::Timestamp now_;

  Commit commit_;
  Transaction& transaction_ = commit_.transaction;
  std::map<InodeId, pb::Inode> inodes_;
};

// With the links of an inode that has one name.
pb::Inode& make_inode(Operation& operation, InodeId id, uint32_t mode, uint32_t uid, uint32_t gid);
// Their values might not fit into one operation.
inline bool has_many_attributes(const pb::Inode& inode) {
  return inode.attribute_names_size() > 16;
}
// Erases the inode with its head and locks, and its attributes unless they are many. Those are for
// the Reclaimer.
Task<Status> erase_with_belongings(Operation& operation, InodeId id);
void make_directory(Operation& operation, InodeId id, InodeId parent, uint32_t uid, uint32_t gid);

}  // namespace lhrs
