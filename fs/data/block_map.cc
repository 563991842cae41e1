#include "fs/data/block_map.h"

#include "common/coding/checksum.h"

namespace lhrs {

Key block_key(InodeId id, uint64_t block) {
  // Unlike a sum, this puts each aligned run of blocks into the buckets of one group.
  Key key{hash_number(raw(id)) ^ block, {}};
  append_number(key.name, raw(id));
  append_number(key.name, block);
  return key;
}

pb::NameRange block_range(const Key& from, const Key& to) {
  pb::NameRange range;
  range.set_from(from.name);
  range.set_to(to.name);
  return range;
}

}  // namespace lhrs
