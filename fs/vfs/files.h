#pragma once

#include "fs/vfs/ahead/files_ahead.h"
#include "fs/vfs/attributes.h"
#include "fs/vfs/file_locks.h"
#include "fs/vfs/space.h"

namespace lhrs {

// The calls on a regular file that is open. Writes go to the handle's OpenFile.
class Files {
 public:
  Files(FileTable& table, AccessClock& access_clock, LeaseRenewer& lease, HeldInodes& held,
        CacheValidity& validity, Attributes& attributes, FileLocks& locks, SpaceMeter& space,
        FilesAhead& ahead)
      : files_(table),
        catalog_(table.catalog),
        client_(catalog_.client()),
        access_clock_(access_clock),
        lease_(lease),
        held_(held),
        validity_(validity),
        attributes_(attributes),
        locks_(locks),
        space_(space),
        ahead_(ahead) {}

  Task<Result<std::unique_ptr<FileHandle>>> open(InodeId id, int flags, uint32_t pid);
  std::unique_ptr<FileHandle> open_new(const Inode& inode, int flags);
  Task<Result<Parts>> read(FileHandle& handle, uint64_t offset, uint64_t length);
  // Before a write within a quota: sets room aside, and returns how much of it may be written.
  // EDQUOT if
  // that is less than `least`.
  Task<Result<uint64_t>> reserve(FileHandle& handle, uint64_t offset, uint64_t length,
                                 uint64_t least);
  Task<Status> allocate(FileHandle& handle, int mode, uint64_t offset, uint64_t length,
                        std::function<bool()> called_off = {});
  // These also report writes that were given up or undone since the handle's last sync. A flush
  // does not count as having told: it may be for a child process that closes its copy and ignores
  // the answer.
  static Task<Status> flush(FileHandle& handle);
  static Task<Status> sync(FileHandle& handle);
  Task<> release(FileHandle& handle);
  bool is_open(InodeId id) const { return files_.files.contains(id); }

 private:
  FileTable& files_;
  Catalog& catalog_;
  Client& client_;
  AccessClock& access_clock_;
  LeaseRenewer& lease_;
  HeldInodes& held_;
  CacheValidity& validity_;
  Attributes& attributes_;
  FileLocks& locks_;
  SpaceMeter& space_;
  FilesAhead& ahead_;
};

}  // namespace lhrs
