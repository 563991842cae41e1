#pragma once

#include "common/client/stripe_stager.h"
#include "fs/data/blocks.h"
#include "fs/metadata/operation.h"

namespace lhrs {

struct FileTimes {
  pb::Timestamp ctime;
  pb::Timestamp mtime = ctime;
  std::optional<pb::Timestamp> atime;

  void apply(pb::Inode& inode) const;
};

// Changes of a file's content that one write of its inode concludes.
struct FileUpdate {
  std::vector<BlockChange> changes;  // in the order of their offsets
  uint64_t size = 0;
  FileTimes times;
  // Of an append, the generation in which it claimed its place.
  std::optional<uint64_t> claim;
  bool sync = false;
  StripeStager::Ahead ahead;

  bool has_overtaken = false;  // the appends that were under way
  // A generation in which it may overwrite blocks of a later one.
  std::optional<uint64_t> unfenced_in;
  uint32_t head_capacity = 0;  // that the blocks were written for

  // Sets the capacity to that of the file's head, or of one that this update can begin.
  void plan_head(const Client& client, const pb::Inode& inode);
  // False if the file has gained or lost a head since.
  bool fits_head(const pb::Inode& inode) const;
  bool changes_head() const;
  bool overwrites_block(const pb::Inode& inode, uint32_t block_size) const;
  // What is left for the blocks.
  std::vector<BlockChange> beyond_head(uint32_t block_size) const;
  Task<Status> write_head(Operation& operation, InodeId id) const;
};

}  // namespace lhrs
