#pragma once

#include <map>
#include <optional>

#include "common/addressing/linear_hashing.h"
#include "common/base/ids.h"
#include "proto/cluster.pb.h"

namespace lhrs {

inline GroupId id_of(const pb::Group& group) {
  return {static_cast<FileId>(group.file()), group.number()};
}
pb::Group to_message(GroupId group);
std::string describe(GroupId group);

inline uint64_t term_of(uint64_t version_or_epoch) { return version_or_epoch >> 32; }

// A data member stores its own column, and a parity member all of them.
inline bool covers(uint32_t position, uint32_t column, uint32_t group_size) {
  return position == column || position >= group_size;
}

// The member that serves a column: its data bucket, or a parity bucket that stands in.
const pb::Seat* leader_of(const pb::View& view, uint32_t column, uint32_t group_size);
const pb::Seat* seat_of(const pb::View& view, NodeId node);

// Where every bucket lives. The coordinator's is the truth; other copies may lag.
class ClusterMap {
 public:
  const pb::Volume& volume() const { return volume_; }
  const pb::Settings& settings() const { return volume_.settings(); }
  uint32_t group_size() const { return settings().group_size(); }
  uint64_t version() const { return volume_.version(); }
  const std::map<GroupId, pb::View>& views() const { return views_; }

  FileImage image(FileId file) const;
  GroupId group_of(FileId file, BucketId bucket) const {
    return {file, raw(bucket) / group_size()};
  }
  // Those that hold buckets of the files, whether their views are known or not.
  std::vector<GroupId> groups() const;
  const pb::View* view(GroupId group) const;
  const pb::NodeInfo* node(NodeId id) const;
  const pb::NodeInfo* server_of(FileId file, BucketId bucket) const;

  pb::MapUpdate changes_since(uint64_t version) const;
  // Ignores what is older than this copy.
  void apply(const pb::MapUpdate& update);
  void apply(const pb::View& view);

 private:
  pb::Volume volume_;
  std::map<GroupId, pb::View> views_;
};

}  // namespace lhrs
