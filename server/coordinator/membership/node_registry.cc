#include "server/coordinator/membership/node_registry.h"

#include <fmt/format.h>

namespace lhrs {
namespace {

// Adds an entry with only the id if there is none.
pb::NodeInfo& entry_in(pb::NodeList& node_list, uint32_t id) {
  auto& nodes = *node_list.mutable_nodes();
  const auto place = std::ranges::lower_bound(nodes, id, {}, &pb::NodeInfo::id) - nodes.begin();
  if (place == nodes.size() || nodes[place].id() != id) {
    nodes.Add()->set_id(id);
    std::rotate(nodes.pointer_begin() + place, nodes.pointer_end() - 1, nodes.pointer_end());
  }
  return nodes[place];
}

// True if `ours` has changed.
bool merge_node_lists(const pb::NodeList& theirs, pb::NodeList& ours) {
  const size_t size_before = ours.ByteSizeLong();
  const auto is_drained = [&](uint32_t id) { return std::ranges::count(ours.drained(), id) > 0; };
  for (const pb::NodeInfo& info : theirs.nodes()) {
    if (is_drained(info.id())) continue;
    pb::NodeInfo& known = entry_in(ours, info.id());
    if (known.address().empty()) known = info;
    if (info.draining()) known.set_draining(true);
  }
  for (const uint32_t id : theirs.drained()) {
    // It may have a seat in a view that is not the last, so it leaves as any other does.
    if (std::ranges::binary_search(ours.nodes(), id, {}, &pb::NodeInfo::id)) {
      entry_in(ours, id).set_draining(true);
    } else if (!is_drained(id)) {
      ours.add_drained(id);
    }
  }
  return ours.ByteSizeLong() != size_before;
}

}  // namespace

Result<uint32_t> NodeRegistry::identify(const pb::NodeInfo& info) const {
  const auto& known = cluster_.map().node_list().nodes();
  const auto& drained = cluster_.map().node_list().drained();
  if (std::ranges::count(drained, info.id()) > 0) {
    return Error{Code::kRevoked,
                 fmt::format("node {} has been drained; its folder can be deleted", info.id())};
  }
  auto same = std::ranges::find_if(known, [&](const pb::NodeInfo& other) {
    return info.id() != 0 ? other.id() == info.id() : other.folder_id() == info.folder_id();
  });
  if (same == known.end() && info.id() == 0) {
    // An empty folder in the place of a lost one takes over its seats.
    same = std::ranges::find_if(known, [&](const pb::NodeInfo& other) {
      return other.host() == info.host() && other.dir() == info.dir() &&
             !poller_.reports().node(id_of(other)).up;
    });
  }
  if (same == known.end()) {
    if (info.id() != 0) return info.id();
    return 1 + std::max(known.empty() ? 0 : known.rbegin()->id(),
                        drained.empty() ? 0 : std::ranges::max(drained));
  }
  if (same->address() != info.address() && poller_.reports().node(id_of(*same)).up) {
    return unavailable(
        fmt::format("node {} is running at {}; stop one of the two", same->id(), same->address()));
  }
  return same->id();
}

Task<Result<NodeId>> NodeRegistry::admit(pb::Register request) {
  const Lock::Guard guard = co_await admitting_.exclusive();
  const ClusterMap& map = cluster_.map();
  if (request.has_volume() && request.volume().id() != map.volume().id()) {
    co_return invalid("this folder belongs to another volume; check --coordinator and --dir");
  }
  if (Term{request.term()} > cluster_.term()) {
    cluster_.depose({Code::kRevoked, "a later coordinator has led this volume"});
    co_return unavailable("this coordinator is deposed");
  }
  pb::NodeInfo& info = *request.mutable_node();
  CO_LET(const uint32_t id, identify(info));
  info.set_id(id);
  std::vector<pb::View> newer;
  for (const pb::View& view : request.views()) {
    const auto known = map.views().find(id_of(view.group()));
    if (known == map.views().end() || view.epoch() > known->second.epoch()) newer.push_back(view);
  }
  const pb::NodeInfo* known = map.node(NodeId{id});
  info.set_draining(known != nullptr && known->draining());
  const bool changed = known == nullptr || known->SerializeAsString() != info.SerializeAsString();
  if (!newer.empty()) co_await cluster_.commit(std::move(newer));
  if (changed) {
    co_await cluster_.commit({}, {}, [&](pb::NodeList& node_list) {
      if (std::ranges::count(node_list.drained(), id) > 0) return;
      pb::NodeInfo& entry = entry_in(node_list, id);
      info.set_draining(entry.draining());
      entry = info;
    });
  }
  poller_.watch(NodeId{id});
  co_await learn_node_list(request.node_list());
  poller_.hurry();
  co_return NodeId{id};
}

// After a coordinator has rebuilt its state, a node may know of nodes and drains that it does not.
Task<> NodeRegistry::learn_node_list(const pb::NodeList& theirs) {
  const pb::NodeList& ours = cluster_.map().node_list();
  if (pb::NodeList trial = ours; !merge_node_lists(theirs, trial)) co_return;
  co_await cluster_.commit({}, {},
                           [&](pb::NodeList& node_list) { merge_node_lists(theirs, node_list); });
  for (const pb::NodeInfo& info : ours.nodes()) poller_.watch(id_of(info), true);
}

}  // namespace lhrs
