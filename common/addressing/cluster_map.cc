#include "common/addressing/cluster_map.h"

#include <algorithm>

namespace lhrs {

pb::Group to_message(GroupId group) {
  pb::Group message;
  message.set_file(raw(group.file));
  message.set_number(group.number);
  message.set_size(group.size);
  return message;
}

std::string describe(GroupId group) {
  return "group " + std::to_string(group.number) + " of " + name_of(group.file);
}

const pb::Seat* leader_of(const pb::View& view, uint32_t column) {
  std::vector<const pb::Seat*> parities;
  size_t missing_before = column;
  for (const pb::Seat& seat : view.seats()) {
    if (seat.role() != pb::ACTIVE) continue;
    if (seat.position() == column) return &seat;
    if (seat.position() < column) --missing_before;
    if (seat.position() >= view.group().size()) parities.push_back(&seat);
  }
  return missing_before < parities.size() ? parities[missing_before] : nullptr;
}

const pb::Seat* active_parity(const pb::View& view) {
  const auto parity = std::ranges::find_if(view.seats(), [&view](const pb::Seat& seat) {
    return seat.role() == pb::ACTIVE && seat.position() >= view.group().size();
  });
  return parity == view.seats().end() ? nullptr : &*parity;
}

std::vector<const pb::Seat*> members_of(const pb::View& view) {
  std::vector<const pb::Seat*> members(view.seats().pointer_begin(), view.seats().pointer_end());
  if (view.has_successor()) members.push_back(&view.successor());
  return members;
}

const pb::Seat* seat_of(const pb::View& view, NodeId node) {
  if (view.has_successor() && view.successor().node() == raw(node)) return &view.successor();
  const auto found = std::ranges::find(view.seats(), raw(node), &pb::Seat::node);
  return found == view.seats().end() ? nullptr : &*found;
}

bool has_blank_seats(const pb::View& view) {
  return std::ranges::any_of(view.seats(), &pb::Seat::blank);
}

bool all_active(const pb::View& view) {
  return std::ranges::all_of(
      view.seats(), [](const pb::Seat& seat) { return seat.role() == pb::ACTIVE || seat.fresh(); });
}

bool lacks_only_given_up(const pb::View& view) {
  return std::ranges::all_of(view.seats(), [](const pb::Seat& seat) {
    return seat.role() == pb::ACTIVE || seat.fresh() || seat.given_up();
  });
}

bool is_watched(const pb::View& view, uint32_t column) {
  // A coordinator of format 1 copies the baseline into later epochs.
  const pb::Baseline& baseline = view.baseline();
  return baseline.epoch() == view.epoch() && std::cmp_less(column, baseline.columns_size()) &&
         baseline.columns(static_cast<int>(column)).epoch() != 0;
}

pb::Site make_site(BucketId bucket, uint32_t group_size) {
  pb::Site site;
  site.set_bucket(raw(bucket));
  site.set_group_size(group_size);
  return site;
}

pb::Site site_of(const pb::FileState& file, BucketId bucket) {
  return make_site(bucket,
                   raw(bucket) < file.regrouped() ? file.next_group_size() : file.group_size());
}

std::vector<FileId> ClusterMap::files() const {
  std::vector<FileId> files(volume_.files_size());
  for (size_t file = 0; file < files.size(); ++file) files[file] = static_cast<FileId>(file);
  return files;
}

const pb::FileState& ClusterMap::file(FileId file) const {
  static const pb::FileState unknown = [] {
    pb::FileState state;
    state.set_buckets(1);
    state.set_group_size(1);
    return state;
  }();
  return raw(file) < volume_.files_size() ? volume_.files(raw(file)) : unknown;
}

bool ClusterMap::in_use(GroupId group, uint32_t column) const {
  const uint32_t bucket = group.number * group.size + column;
  return bucket < file(group.file).buckets() && group_of(group.file, BucketId{bucket}) == group;
}

std::vector<GroupId> ClusterMap::groups() const {
  std::vector<GroupId> groups;
  for (const FileId id : files()) {
    for (uint32_t bucket = 0; bucket < file(id).buckets(); ++bucket) {
      const GroupId group = group_of(id, BucketId{bucket});
      if (groups.empty() || groups.back() != group) groups.push_back(group);
    }
  }
  return groups;
}

const pb::View* ClusterMap::view(GroupId group) const {
  const auto found = views_.find(group);
  return found == views_.end() || found->second.seats().empty() ? nullptr : &found->second;
}

const pb::NodeInfo* ClusterMap::node(NodeId id) const {
  const auto found = std::ranges::lower_bound(node_list_.nodes(), raw(id), {}, &pb::NodeInfo::id);
  return found == node_list_.nodes().end() || found->id() != raw(id) ? nullptr : &*found;
}

const pb::NodeInfo* ClusterMap::server_of(const pb::View* view, const pb::Site& site) const {
  const pb::Seat* leader =
      view == nullptr ? nullptr : leader_of(*view, site.bucket() % site.group_size());
  return leader == nullptr ? nullptr : node(node_of(*leader));
}

pb::MapUpdate ClusterMap::changes_since(uint64_t version) const {
  pb::MapUpdate update;
  if (version >= this->version()) return update;
  *update.mutable_volume() = volume_;
  // A coordinator that rebuilt its state does not know what its predecessor announced.
  const uint64_t first = Term{version >> 32} != term_of(volume_) ? 0 : version + 1;
  if (node_list_.version() >= first) *update.mutable_node_list() = node_list_;
  for (auto next = by_version_.lower_bound({first, {}}); next != by_version_.end(); ++next) {
    *update.add_views() = views_.at(next->second);
  }
  return update;
}

void ClusterMap::apply(const pb::MapUpdate& update) {
  if (update.volume().version() > version()) volume_ = update.volume();
  if (update.node_list().version() > node_list_.version()) node_list_ = update.node_list();
  for (const pb::View& view : update.views()) apply(view);
}

void ClusterMap::apply(const pb::View& view) {
  const GroupId group = id_of(view.group());
  pb::View& known = views_[group];
  if (std::pair(view.epoch(), view.version()) < std::pair(known.epoch(), known.version())) return;
  by_version_.erase({known.version(), group});
  by_version_.emplace(view.version(), group);
  known = view;
}

}  // namespace lhrs
