#pragma once

#include <map>
#include <optional>
#include <set>

#include "common/addressing/linear_hashing.h"
#include "common/base/ids.h"
#include "proto/cluster.pb.h"

namespace lhrs {

inline GroupId id_of(const pb::Group& group) {
  return {static_cast<FileId>(group.file()), group.number(), group.size()};
}
pb::Group to_message(GroupId group);
std::string describe(GroupId group);

inline NodeId id_of(const pb::NodeInfo& node) { return NodeId{node.id()}; }
inline NodeId node_of(const pb::Seat& seat) { return NodeId{seat.node()}; }
inline Position position_of(const pb::Seat& seat) { return Position{seat.position()}; }
inline Epoch epoch_of(const pb::View& view) { return Epoch{view.epoch()}; }
// That in which the volume was last saved.
inline Term term_of(const pb::Volume& volume) { return Term{volume.version() >> 32}; }

inline pb::Stamp make_stamp(Epoch epoch, DeltaNumber number) {
  pb::Stamp stamp;
  stamp.set_epoch(raw(epoch));
  stamp.set_number(raw(number));
  return stamp;
}
inline bool same_stamp(const pb::Stamp& a, const pb::Stamp& b) {
  return a.epoch() == b.epoch() && a.number() == b.number();
}

// The member that serves a column: its data bucket, or a parity bucket that stands in.
const pb::Seat* leader_of(const pb::View& view, uint32_t column);
// The first one, if there is any.
const pb::Seat* active_parity(const pb::View& view);
// The seats, and the successor if there is one.
std::vector<const pb::Seat*> members_of(const pb::View& view);
const pb::Seat* seat_of(const pb::View& view, NodeId node);
inline const pb::Seat& seat_at(const pb::View& view, Position position) {
  return view.seats(static_cast<int>(position));
}
inline pb::Seat& seat_at(pb::View* view, Position position) {
  return *view->mutable_seats(static_cast<int>(position));
}
inline bool has_successor_at(const pb::View& view, Position position) {
  return view.has_successor() && position_of(view.successor()) == position;
}
// The group is new, or has given up members, and has not started since.
bool has_blank_seats(const pb::View& view);
// No seat is absent or learning, apart from parity that is being added.
bool all_active(const pb::View& view);
// The same, apart from the seats that an accepted loss has given up.
bool lacks_only_given_up(const pb::View& view);
// The column's leader gives notice before it first changes the column; see pb::Baseline.
bool is_watched(const pb::View& view, uint32_t column);

pb::Site make_site(BucketId bucket, uint32_t group_size);
pb::Site site_of(const pb::FileState& file, BucketId bucket);
inline GroupId group_at(FileId file, const pb::Site& site) {
  return {file, site.bucket() / site.group_size(), site.group_size()};
}
inline FileImage image_of(const pb::FileState& file) { return {1, file.buckets()}; }
// `other` counts only if it is the outcome of a step.
inline const pb::FileState& later_of(const pb::FileState& file, const pb::FileState& other) {
  return other.has_sender() && other.step_id() > file.step_id() ? other : file;
}

// Where every bucket lives. The coordinator's is the truth; other copies may lag.
class ClusterMap {
 public:
  const pb::Volume& volume() const { return volume_; }
  const pb::Settings& settings() const { return volume_.settings(); }
  const pb::NodeList& node_list() const { return node_list_; }
  uint64_t version() const { return volume_.version(); }
  // With those of dissolved groups.
  const std::map<GroupId, pb::View>& views() const { return views_; }

  // Those that have been made.
  std::vector<FileId> files() const;
  const pb::FileState& file(FileId file) const;
  FileImage image(FileId id) const { return image_of(file(id)); }
  GroupId group_of(FileId id, BucketId bucket) const {
    return group_at(id, site_of(file(id), bucket));
  }
  bool in_use(GroupId group, uint32_t column) const;
  bool in_use(GroupId group) const { return in_use(group, 0) || in_use(group, group.size - 1); }
  // Those that hold buckets of the files, whether their views are known or not.
  std::vector<GroupId> groups() const;
  const pb::View* view(GroupId group) const;
  const pb::NodeInfo* node(NodeId id) const;
  const pb::NodeInfo* server_of(const pb::View* view, const pb::Site& site) const;
  const pb::NodeInfo* server_of(FileId id, const pb::Site& site) const {
    return server_of(view(group_at(id, site)), site);
  }
  const pb::NodeInfo* server_of(FileId id, BucketId bucket) const {
    return server_of(id, site_of(file(id), bucket));
  }

  pb::MapUpdate changes_since(uint64_t version) const;
  // Ignores what is older than this copy.
  void apply(const pb::MapUpdate& update);
  void apply(const pb::View& view);

 private:
  pb::Volume volume_;
  pb::NodeList node_list_;
  std::map<GroupId, pb::View> views_;
  std::set<std::pair<uint64_t, GroupId>> by_version_;
};

}  // namespace lhrs
