#pragma once

#include "fs/metadata/catalog.h"

namespace lhrs {

struct DirectoryEntry {
  std::string name;
  InodeId inode{};
  uint32_t type = 0;
  InodeId shard{};
};

// One name in one directory or shard, with the inode of that at the same moment.
struct Sighting {
  Version entry;
  std::optional<pb::Inode> parent;  // unless it is gone
  bool has_intent = false;          // on either
  Version child;                    // if it came along
  Time as_of;

  InodeId shard() const { return InodeId{owner_of(entry.key)}; }
};

// A place in a listing, from which it goes on with the entries of this offset.
std::string listing_position(uint64_t offset);

// Finds and lists the names of a directory, in whichever of its shards they are.
class DirectoryReader {
 public:
  using Freshness = Catalog::Freshness;

  explicit DirectoryReader(Catalog& catalog) : catalog_(catalog) {}

  // One round trip if the inode shares its entry's bucket. The directory is refreshed too.
  Task<Result<Inode>> lookup(InodeId directory, std::string name);
  // Below `kNow`, a delegation may answer these two. ENOENT if no shard has the name.
  Task<Result<Sighting>> find(InodeId directory, const std::string& name, Freshness freshness);
  Task<Result<Sighting>> sight(InodeId shard, const std::string& name, Freshness freshness);
  // One page, which may be empty. `position` is left at the next, or empty at the end.
  Task<Result<std::vector<DirectoryEntry>>> list(InodeId directory, std::string& position);

  // The entry's inode, if the cache has both, and no older than that.
  std::optional<Inode> cached_child(const DirectoryEntry& entry, Duration max_age);

  // Told of each shard that `find` has seen without the name.
  std::function<void(const Sighting&)> on_miss;

 private:
  struct Page {
    std::map<std::string, DirectoryEntry> entries;  // by position
    std::string end;
    std::optional<pb::Inode> parent;
  };

  // From the directory down, as far as the cache tells.
  std::vector<InodeId> likely_shards(InodeId directory, const std::string& name);
  Task<Result<Inode>> child_of(const Sighting& sighting);
  std::optional<Version> leased_child(InodeId directory, const std::string& name);
  // With the names of the shards below.
  Task<Result<Page>> list_range(InodeId shard, std::string from, std::string to);
  Task<Result<Page>> list_own(InodeId shard, std::string from, std::string to);

  Catalog& catalog_;
};

}  // namespace lhrs
