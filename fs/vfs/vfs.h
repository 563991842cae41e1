#pragma once

#include "fs/vfs/access_times.h"
#include "fs/vfs/file_reader.h"
#include "fs/vfs/janitor.h"

namespace lhrs {

struct Credentials {
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint32_t pid = 0;
  uint32_t umask = 0;
};

struct NewInode {
  uint32_t mode = 0;
  uint64_t device = 0;
  std::string target;
};

struct AttributeChanges {
  std::optional<uint32_t> mode;
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::optional<uint64_t> size;
  std::optional<pb::Timestamp> atime;
  std::optional<pb::Timestamp> mtime;
  uint32_t dropped_bits = 0;  // of the mode, whether that is set or not
  // The descriptor's file, if the call has one: it may have lost the lock that the change rests on.
  std::shared_ptr<OpenFile> through;
};

enum class RenameMode : uint8_t { kReplace, kNoReplace, kExchange };

struct FileHandle {
  FileHandle(std::shared_ptr<OpenFile> opened, bool read_ahead)
      : file(std::move(opened)),
        reader(*file, read_ahead),
        losses_seen(file->losses()),
        watch(file->table().catalog.unsynced().watch(file->id())) {}

  std::shared_ptr<OpenFile> file;
  FileReader reader;
  uint64_t losses_seen;
  UnsyncedWrites::Watch watch;
  bool keeps_access_time = false;
  // The content may differ from what the caller has cached.
  bool changed = true;
  // As the open found them.
  uint64_t size = 0;
  bool all_hole = false;
  int flags = 0;
  bool closed_once = false;
};

// A position in a directory, with the entries that follow it.
struct DirectoryHandle {
  InodeId id{};
  uint64_t offset = UINT64_MAX;
  std::deque<DirectoryEntry> entries;
  std::string next_page;
};

struct LockRequest {
  enum class Type : uint8_t { kUnlock, kShared, kExclusive };
  Type type = Type::kUnlock;
  uint64_t owner = 0;
  bool whole_file = false;
  uint64_t first = 0;
  uint64_t last = UINT64_MAX;
  uint32_t pid = 0;
};

struct Space {
  uint64_t used_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t inodes = 0;
};

// POSIX over records. The caller checks permissions, as the kernel does for a FUSE mount.
// ESTALE means that the caller's name for an inode is out of date, and should be looked up again.
class Vfs {
 public:
  Vfs(Client& client, AccessTimes access_times);
  ~Vfs();

  Client& client() const { return client_; }
  pb::Timestamp now() const { return catalog_.now(); }
  // Deleting in the background yields to programs.
  void note_use() { files_.used_at = client_.runtime().now(); }
  // If the volume has none yet.
  Task<Status> make_root(Credentials owner);
  void start();
  // Leaves all that was written on disk, and gives up the lease.
  Task<Status> stop();
  Task<Result<Space>> space();

  // Every inode that these four return is held until it is forgotten as often. For a file handle,
  // "." can be looked up in any inode, and ".." in a directory.
  Task<Result<Inode>> lookup(InodeId directory, std::string name, uint32_t pid = 0);
  Task<Result<Inode>> create(Credentials who, InodeId directory, std::string name, NewInode wanted);
  Task<Result<Inode>> link(InodeId id, InodeId directory, std::string name);
  std::optional<Inode> listed_child(InodeId directory, const DirectoryEntry& entry);
  // True if it is held no longer.
  bool forget(InodeId id, uint64_t count);

  Task<Status> remove(InodeId directory, std::string name, bool is_directory);
  Task<Status> rename(InodeId from, std::string name, InodeId to, std::string new_name,
                      RenameMode mode);

  Task<Result<Inode>> attributes(InodeId id);
  Task<Result<Inode>> set_attributes(InodeId id, AttributeChanges changes);
  // Clears these bits of the mode, and the file's capabilities.
  Task<Status> drop_privileges(InodeId id, uint32_t bits);
  Task<Result<std::string>> get_extended(InodeId id, std::string name);
  // Without a value, removes it. `in_group` says whether the caller is in the inode's group.
  Task<Status> set_extended(InodeId id, std::string name, std::optional<std::string> value,
                            int flags, bool in_group);

  // Leaves the entries after `offset` at the front of the handle; none at the end.
  Task<Status> list(DirectoryHandle& handle, uint64_t offset);
  static uint64_t offset_after(const DirectoryEntry& entry);
  // What a power cut undoes of the directory's changes is reported once through each watch.
  UnsyncedWrites::Watch watch_directory(InodeId id) { return catalog_.unsynced().watch(id); }
  Task<Status> sync_directory(UnsyncedWrites::Watch& watch);

  Task<Result<std::unique_ptr<FileHandle>>> open(InodeId id, int flags, uint32_t pid);
  std::unique_ptr<FileHandle> open_new(const Inode& inode, int flags);
  Task<Result<Parts>> read(FileHandle& handle, uint64_t offset, uint64_t length);
  Task<Status> allocate(FileHandle& handle, int mode, uint64_t offset, uint64_t length,
                        std::function<bool()> called_off = {});
  // These also report writes that were given up or undone since the handle's last sync. A flush
  // does not count as having told: it may be for a child process that closes its copy and ignores
  // the answer.
  static Task<Status> flush(FileHandle& handle);
  static Task<Status> sync(FileHandle& handle);
  Task<> release(FileHandle& handle);
  // The next open will say that the content has changed.
  void distrust_cache(InodeId id);
  // True if the file is open, and the caller must drop what it has cached of it.
  bool changed_while_open(const Inode& inode);
  // Told of a file whose cached content is wrong, though its inode may be the same.
  std::function<void(InodeId)> on_stale;
  // Hands over the writes that the caller still holds for a file.
  std::function<Task<>(InodeId)> collect_writes;

  // EAGAIN if another owner's lock is in the way. True if the caller must drop what it has cached.
  Task<Result<bool>> try_lock(FileHandle& handle, LockRequest request);
  Task<Result<std::optional<pb::FileLock>>> test_lock(FileHandle& handle, LockRequest request);

 private:
  // What the caller knows of an inode that it holds.
  struct Held {
    uint64_t count = 0;
    uint64_t name_version = 0;
    uint64_t cached_version = UINT64_MAX;
  };

  // A thread that was told to look a name up again.
  struct Retry {
    uint32_t pid = 0;
    bool looked_up = false;
  };

  void note_stale(InodeId id);
  void note_undone(InodeId id);
  void note_rollback();
  Task<Result<Inode>> lookup_dots(InodeId id, bool parent);
  bool is_stale(const Inode& inode, bool was_open, uint32_t pid);
  Inode shown(Inode inode) const;
  Inode hold(Inode inode);
  // True once after the inode has lost a name.
  bool renamed(const Inode& inode);
  // True if the content is not what the caller last saw; afterwards it is.
  bool changed(const Inode& inode);
  // names.cc, rename.cc
  struct Unlinked {
    Inode inode;
    bool orphaned = false;
  };
  Task<Result<Unlinked>> unlink(Operation& operation, InodeId id, pb::Inode& parent);
  void after_unlink(Unlinked unlinked);
  Task<Status> secure_content(pb::Entry entry);

  // locks.cc
  Task<Result<pb::FileLocks>> live_locks(const Version& version, const LockRequest& request);
  Task<Status> change_locks(const OpenFile& file, LockRequest request);

  Client& client_;
  Catalog catalog_;
  AccessClock access_clock_;
  FileTable files_;
  Presence presence_;
  Janitor janitor_;
  std::unordered_map<InodeId, Held> held_;
  std::map<InodeId, pb::Inode> removed_;  // held inodes without content that this mount removed
  std::deque<Retry> retries_;
  std::optional<Space> space_;
  Time space_until_;
  Scope lease_;
};

}  // namespace lhrs
