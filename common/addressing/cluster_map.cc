#include "common/addressing/cluster_map.h"

#include <algorithm>

namespace lhrs {

pb::Group to_message(GroupId group) {
  pb::Group message;
  message.set_file(raw(group.file));
  message.set_number(group.number);
  return message;
}

std::string describe(GroupId group) {
  return "group " + std::to_string(group.number) + " of " + name_of(group.file);
}

const pb::Seat* leader_of(const pb::View& view, uint32_t column, uint32_t group_size) {
  std::vector<const pb::Seat*> parities;
  size_t missing_before = column;
  for (const pb::Seat& seat : view.seats()) {
    if (seat.role() != pb::ACTIVE) continue;
    if (seat.position() == column) return &seat;
    if (seat.position() < column) --missing_before;
    if (seat.position() >= group_size) parities.push_back(&seat);
  }
  return missing_before < parities.size() ? parities[missing_before] : nullptr;
}

const pb::Seat* seat_of(const pb::View& view, NodeId node) {
  const auto found = std::ranges::find(view.seats(), raw(node), &pb::Seat::node);
  return found == view.seats().end() ? nullptr : &*found;
}

FileImage ClusterMap::image(FileId file) const {
  const bool known = raw(file) < volume_.files_size();
  return {group_size(), known ? volume_.files(raw(file)).buckets() : group_size()};
}

std::vector<GroupId> ClusterMap::groups() const {
  std::vector<GroupId> groups;
  for (const FileId file : {FileId::kBlocks, FileId::kNames}) {
    for (uint32_t first = 0; first < image(file).buckets(); first += group_size()) {
      groups.push_back(group_of(file, BucketId{first}));
    }
  }
  return groups;
}

const pb::View* ClusterMap::view(GroupId group) const {
  const auto found = views_.find(group);
  return found == views_.end() ? nullptr : &found->second;
}

const pb::NodeInfo* ClusterMap::node(NodeId id) const {
  const auto found = std::ranges::find(volume_.nodes(), raw(id), &pb::NodeInfo::id);
  return found == volume_.nodes().end() ? nullptr : &*found;
}

const pb::NodeInfo* ClusterMap::server_of(FileId file, BucketId bucket) const {
  const pb::View* group = view(group_of(file, bucket));
  if (group == nullptr) return nullptr;
  const pb::Seat* leader = leader_of(*group, raw(bucket) % group_size(), group_size());
  return leader == nullptr ? nullptr : node(NodeId{leader->node()});
}

pb::MapUpdate ClusterMap::changes_since(uint64_t version) const {
  pb::MapUpdate update;
  if (version >= this->version()) return update;
  *update.mutable_volume() = volume_;
  // A coordinator that rebuilt its state does not know what its predecessor announced.
  const bool everything = term_of(version) != term_of(this->version());
  for (const auto& [id, view] : views_) {
    if (everything || view.version() > version) *update.add_views() = view;
  }
  return update;
}

void ClusterMap::apply(const pb::MapUpdate& update) {
  if (update.volume().version() > version()) volume_ = update.volume();
  for (const pb::View& view : update.views()) apply(view);
}

void ClusterMap::apply(const pb::View& view) {
  pb::View& known = views_[id_of(view.group())];
  if (std::pair(view.epoch(), view.version()) >= std::pair(known.epoch(), known.version())) {
    known = view;
  }
}

}  // namespace lhrs
