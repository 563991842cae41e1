#pragma once

#include "common/addressing/rollbacks.h"
#include "server/store/shard.h"

namespace lhrs {

// The records that only this node had changed when their group stopped waiting for it. The changes
// go when the member returns; the names stay until the operator accepts the loss.
class DroppedWriteList {
 public:
  explicit DroppedWriteList(Tables& tables) : tables_(tables) {}
  void load();

  // Call it before the shard is changed or dropped.
  void note(const Shard& shard, const Rollbacks& rollbacks);
  uint64_t size() const { return size_; }
  // Forgets the request's entries, and lists one page.
  pb::DroppedWrites serve(const pb::DroppedWrites& request);

 private:
  void add(uint32_t file, const pb::Delta& delta);
  void set(uint32_t file, const std::string& name, bool listed);

  Tables& tables_;
  uint64_t size_ = 0;
};

}  // namespace lhrs
