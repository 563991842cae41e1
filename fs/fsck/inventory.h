#pragma once

#include <deque>

#include "fs/data/blocks.h"
#include "fs/metadata/head_cache.h"
#include "fs/metadata/quota/realms.h"

namespace lhrs {

// All records of a volume, without the bytes of its blocks. It is no snapshot while mounts write.
struct Inventory {
  struct Name {
    InodeId directory{};
    std::string name;
    InodeId inode{};
    Version version;
  };
  struct File {
    pb::Inode inode;
    Version version;
    std::vector<const Name*> names;
  };
  struct StoredBlock {
    uint32_t length = 0;
    uint64_t tag = 0;
  };

  static Task<Result<Inventory>> take(Client& client, Transactor& transactor);
  // The directory that a directory or shard belongs to.
  InodeId directory_of(InodeId id) const;
  // The directory or shard that lists this shard.
  std::optional<InodeId> above(InodeId shard) const;
  bool has_head(InodeId id, const pb::Inode& inode) const;
  // Through first names; in part if the inode cannot be reached.
  std::string path_of(InodeId id) const;

  std::map<InodeId, File> files;
  std::deque<Name> names;
  std::vector<Version> belongings;  // attributes, locks and jobs
  std::vector<Version> trash;
  Counts counts;
  std::vector<Version> intents;
  std::vector<Key> unreadable;
  std::map<InodeId, std::map<uint64_t, StoredBlock>> blocks;
  std::map<InodeId, uint64_t> heads;  // the tag of each
  uint64_t next_serial = 1;
  // Buckets that did not answer, and buckets that were given up.
  std::array<std::set<BucketId>, kFirstFiles> silent;
  std::array<std::set<BucketId>, kFirstFiles> given_up;
};

}  // namespace lhrs
