#pragma once

#include "fs/lease/inode_serials.h"
#include "fs/lease/reclaimer.h"
#include "fs/metadata/directory/directory_shards.h"
#include "fs/operations/create.h"
#include "fs/operations/rename.h"
#include "fs/vfs/ahead/files_ahead.h"
#include "fs/vfs/ahead/listings_ahead.h"
#include "fs/vfs/held_inodes.h"

namespace lhrs {

// The calls that look up or change names. Each change runs one of fs/operations, and then tells the
// rest of the mount what that has done.
class Names {
 public:
  Names(FileTable& files, LeaseRenewer& lease, Reclaimer& reclaimer, HeldInodes& held,
        DirectoryReader& reader, ListingsAhead& listings, FilesAhead& files_ahead)
      : files_(files),
        catalog_(files.catalog),
        client_(catalog_.client()),
        lease_(lease),
        reclaimer_(reclaimer),
        held_(held),
        reader_(reader),
        listings_(listings),
        files_ahead_(files_ahead),
        serials_(catalog_, lease) {}

  // Every inode that these three return is held until it is forgotten as often. For a file handle,
  // "." can be looked up in any inode, and ".." in a directory.
  Task<Result<Inode>> lookup(InodeId directory, std::string name, uint32_t pid = 0);
  Task<Result<Inode>> create(Credentials who, InodeId directory, std::string name, NewInode wanted);
  Task<Result<Inode>> link(InodeId id, InodeId directory, std::string name);

  // These two hold it too. The path is of a directory, from the root and without links.
  Task<Result<Inode>> lookup_path(std::string path);
  Task<Result<Inode>> create_unnamed(Credentials who, InodeId directory, uint32_t mode);
  Task<Status> restore(Key trashed, InodeId directory, std::string name);
  Task<Status> remove(InodeId directory, std::string name, bool is_directory);
  Task<Status> rename(InodeId from, std::string name, InodeId to, std::string new_name,
                      RenameMode mode, std::optional<Credentials> whiteout = {});

  // Hands over the writes that the caller still holds for a file.
  std::function<Task<>(InodeId)> collect_writes;

 private:
  Task<Result<Inode>> lookup_dots(InodeId id, bool parent);
  // Repeats an attempt to change these directories, for as long as it meets the wrong shard.
  template <class T>
  Task<Result<T>> change(std::vector<InodeId> directories,
                         std::function<Task<Result<T>>()> attempt);
  // A directory that was not empty may have had nothing but shards. It then fails as the wrong one.
  Task<Status> after_refusal(const NamePlace& victim, Error error);
  void after_unlink(Unlinked unlinked);
  Task<Status> store_buffered(InodeId id, OpenFile& file);
  Task<Status> secure_content(pb::Entry entry);

  FileTable& files_;
  Catalog& catalog_;
  Client& client_;
  LeaseRenewer& lease_;
  Reclaimer& reclaimer_;
  HeldInodes& held_;
  DirectoryReader& reader_;
  ListingsAhead& listings_;
  FilesAhead& files_ahead_;
  InodeSerials serials_;
  DirectoryShards shards_{catalog_, reader_, [this] { return serials_.next(); }};
};

}  // namespace lhrs
