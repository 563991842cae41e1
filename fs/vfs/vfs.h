#pragma once

#include "fs/vfs/directories.h"
#include "fs/vfs/files.h"
#include "fs/vfs/names.h"

namespace lhrs {

// POSIX over records: it builds the parts of one mount, and starts and stops their background work.
// The caller checks permissions, as the kernel does for a FUSE mount. ESTALE means that the
// caller's name for an inode is out of date, and should be looked up again.
class Vfs {
 public:
  Vfs(Client& client, AccessTimes access_times);
  ~Vfs();

  // If the volume has none yet.
  Task<Status> make_root(Credentials owner);
  // Before the start. Names and closes then return before they are in the store.
  void write_back() {
    catalog_.committer().writes_back = catalog_.delegations().term().always_listens = true;
  }
  // One that shows a snapshot needs neither this nor `stop`.
  void start();
  // For a remount. It stores all that was written first.
  Task<Status> set_read_only(bool read_only);
  // Leaves all that was written on disk, and gives up the lease.
  Task<Status> stop();

  Client& client() const { return catalog_.client(); }
  pb::Timestamp now() const { return catalog_.now(); }
  // Deleting in the background yields to programs.
  void note_use() { table_.used_at = client().runtime().now(); }

  Catalog& catalog() { return catalog_; }
  Names& names() { return names_; }
  Attributes& attributes() { return attributes_; }
  Directories& directories() { return directories_; }
  Files& files() { return files_; }
  FileLocks& locks() { return locks_; }
  SpaceMeter& space() { return space_; }
  HeldInodes& held() { return held_; }
  CacheValidity& validity() { return validity_; }

 private:
  // Sends all that rests on the delegations.
  Task<> drain();
  void note_undone(InodeId id);
  void note_rollback();
  void note_restore();
  Task<Status> store_all();

  Catalog catalog_;
  AccessClock access_clock_;
  FileTable table_;
  LeaseRenewer lease_;
  Reclaimer reclaimer_;
  CacheValidity validity_;
  HeldInodes held_;
  SpaceMeter space_;
  DirectoryReader reader_{catalog_};
  ListingsAhead listings_{catalog_, reader_};
  FilesAhead files_ahead_{catalog_, reader_};
  Names names_;
  Attributes attributes_;
  Directories directories_;
  FileLocks locks_;
  Files files_;
  Scope renewals_;
};

}  // namespace lhrs
