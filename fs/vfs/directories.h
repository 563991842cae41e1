#pragma once

#include "fs/vfs/ahead/files_ahead.h"
#include "fs/vfs/ahead/listings_ahead.h"
#include "fs/vfs/attributes.h"

namespace lhrs {

// A position in a directory, with the entries that follow it.
struct DirectoryHandle {
  InodeId id{};
  uint64_t offset = UINT64_MAX;
  std::deque<DirectoryEntry> entries;
  std::string next_page;
};

// The calls on an open directory.
class Directories {
 public:
  Directories(Catalog& catalog, AccessClock& access_clock, Attributes& attributes, HeldInodes& held,
              DirectoryReader& reader, ListingsAhead& listings, FilesAhead& files_ahead)
      : catalog_(catalog),
        access_clock_(access_clock),
        attributes_(attributes),
        held_(held),
        reader_(reader),
        listings_(listings),
        files_ahead_(files_ahead) {}

  // Leaves the entries after `offset` at the front of the handle; none at the end.
  Task<Status> list(DirectoryHandle& handle, uint64_t offset);
  static uint64_t offset_after(const DirectoryEntry& entry);
  // The entry's inode, if the listing has brought it along. It is then held.
  std::optional<Inode> listed_child(const DirectoryEntry& entry);
  // What a power cut undoes of the directory's changes is reported once through each watch.
  UnsyncedWrites::Watch watch(InodeId id) { return catalog_.unsynced().watch(id); }
  Task<Status> sync(UnsyncedWrites::Watch& watch);

 private:
  Catalog& catalog_;
  AccessClock& access_clock_;
  Attributes& attributes_;
  HeldInodes& held_;
  DirectoryReader& reader_;
  ListingsAhead& listings_;
  FilesAhead& files_ahead_;
};

}  // namespace lhrs
