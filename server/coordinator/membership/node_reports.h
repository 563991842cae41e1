#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <deque>

#include "common/addressing/cluster_map.h"
#include "common/base/units.h"
#include "proto/wire.pb.h"
#include "server/coordinator/membership/lag.h"

namespace lhrs {

// What the nodes have last reported. It only keeps facts; NodePoller fetches them.
class NodeReports {
 public:
  // In bytes a second.
  class Traffic {
   public:
    void note(Time now, const pb::Report& report);

    uint64_t read_rate = 0;
    uint64_t write_rate = 0;

   private:
    uint64_t boot_ = 0;
    Time since_;
    uint64_t read_bytes_ = 0;
    uint64_t written_bytes_ = 0;
  };

  struct Entry {
    bool up = false;
    bool disk_hangs = false;  // so it counts as down, though it answers
    Time down_since;
    Time asked_at;      // the report tells of this time or a later one
    pb::Report report;  // without its members
    boost::unordered_flat_map<GroupId, pb::MemberReport> members;
    Traffic traffic;
    std::deque<Duration> latencies;  // of the last polls
    Lag lag;
    uint64_t noted_free = 0;  // at the last revision that it caused
  };

  explicit NodeReports(const ClusterMap& map) : map_(map) {}

  const std::map<NodeId, Entry>& nodes() const { return nodes_; }
  // One that is not known is down.
  const Entry& node(NodeId id) const;
  const Entry& node(const pb::Seat& seat) const { return node(node_of(seat)); }
  // The last word of the bucket's leader.
  const pb::BucketReport& bucket(GroupId group, uint32_t column) const;
  const pb::BucketReport& bucket(FileId file, uint32_t number) const;
  // What a complete parity member of the group has last held.
  uint64_t parity_bytes(GroupId group) const;
  // Null unless the seat's node is up, and has a member at its position.
  const pb::MemberReport* member(GroupId group, const pb::Seat& seat) const;
  // Every node that stays has this version of the volume on its disk.
  bool all_have_stored(uint64_t version) const;
  // So any majority of the nodes knows of it.
  bool half_have_stored(uint64_t version) const {
    return 2 * have_stored(version) >= nodes_.size();
  }
  bool most_have_stored(uint64_t version) const { return 2 * have_stored(version) > nodes_.size(); }
  // Those that lag, or have answered far later than the others for a while.
  std::set<NodeId> slow_nodes() const;
  // When a node last came, went, restarted, or began or ceased to lag.
  Time changed_at() const { return changed_at_; }
  // Rises with any news that could make a change of a view due. The sizes of buckets are none.
  uint64_t revision() const { return revision_; }
  uint64_t fetched_bytes() const { return fetched_bytes_; }

  // False if the node is known already. It counts as down since `now`.
  bool add(NodeId id, Time now);
  void remove(NodeId id);
  void take(NodeId id, pb::Report report, Time asked_at, Time now);
  // Ends a poll that began at `start`.
  void set_up(NodeId id, bool up, Time start, Time now);
  // Compares a node that has just reported with its peers. False if it gives no cause for doubt.
  bool judge_pace(NodeId id, Time now, Duration patience);

 private:
  size_t have_stored(uint64_t version) const;
  // The median of those that are up.
  Duration usual(Duration (*measure)(const Entry&)) const;

  const ClusterMap& map_;
  std::map<NodeId, Entry> nodes_;
  // Each review looks these up several times for every seat.
  boost::unordered_flat_map<NodeId, const Entry*> by_id_;
  boost::unordered_flat_map<std::pair<GroupId, uint32_t>, pb::BucketReport> buckets_;
  boost::unordered_flat_map<GroupId, uint64_t> parity_bytes_;
  uint64_t fetched_bytes_ = 0;
  Time changed_at_;
  uint64_t revision_ = 0;
};

}  // namespace lhrs
