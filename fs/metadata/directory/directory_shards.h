#pragma once

#include "fs/metadata/directory/directory_reader.h"
#include "fs/metadata/directory/hash_loads.h"
#include "fs/metadata/operation.h"

namespace lhrs {

// Spreads a huge directory over many hashes, without ever moving a name. A directory or shard that
// is full is sealed: it keeps the names that it has, and new ones go to the shards below it. So a
// name that a sealed one lacks is absent there for good, and adding it stays one write.
class DirectoryShards {
 public:
  using NextSerial = std::function<Task<Result<uint64_t>>()>;

  DirectoryShards(Catalog& catalog, DirectoryReader& reader, NextSerial next_serial);

  HashLoads& hashes() { return hashes_; }

  // Neither costs a read in a directory that is not sealed. The operation checks the place, and
  // fails with wrong_shard() if it is out of date.
  Task<Result<NamePlace>> find(InodeId directory, std::string name);
  // Where the name is, or else where it is to go.
  Task<Result<NamePlace>> find_or_make_room(InodeId directory, std::string name);
  // After a change at that place: gives the directory itself the time.
  Task<> touch(const NamePlace& place);
  // Removes the shards of a directory that has no name. False if it has one, or has no shard.
  Task<Result<bool>> prune(InodeId directory);

 private:
  // From the directory down to the last shard that exists for the name.
  Task<Result<std::vector<Inode>>> path_to(InodeId directory, const std::string& name);
  std::optional<InodeId> cached_place(const std::vector<Inode>& path, const std::string& name);
  bool is_full(const Inode& shard);
  Task<Status> add_shard(InodeId directory, InodeId above, uint64_t offset);
  // A power cut must not bring back a name that has been made again below.
  Task<Result<bool>> lacks_for_good(InodeId sealed, const std::string& name);
  bool note_miss(const Sighting& sighting);
  Task<Status> remove_shards_below(InodeId id);
  // ENOTEMPTY unless it is empty.
  Task<Status> remove_shard(InodeId above, InodeId shard);

  Catalog& catalog_;
  DirectoryReader& reader_;
  NextSerial next_serial_;
  HashLoads hashes_{catalog_.client().runtime()};
  // By sealed shard: how many removals were on disk with its seal, and since when.
  std::unordered_map<InodeId, std::pair<uint64_t, Time>> durable_;
  std::unordered_set<std::string> absent_for_good_;  // keys; the kernel looks before it creates
};

}  // namespace lhrs
