#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <deque>
#include <set>

#include "common/rpc/caller.h"
#include "server/coordinator/ledger.h"

namespace lhrs {

// Polls the nodes: hands them the map, and keeps what they report.
class Roster {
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
    Time asked_at;  // the report tells of this time or a later one
    pb::Report report;
    boost::unordered_flat_map<GroupId, const pb::MemberReport*> members;
    Traffic traffic;
    std::deque<Duration> latencies;  // of the last polls
  };

  Roster(Runtime& runtime, Caller& caller, Ledger& ledger);
  void start();

  // Gives a node its id, or recognizes it, and takes over the views that it alone knows of.
  Task<Result<NodeId>> admit(pb::Register request);

  const std::map<NodeId, Entry>& nodes() const { return nodes_; }
  const Entry& node(uint32_t id) const;
  // All nodes have answered in this term, or have had their time.
  bool complete() const;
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
  bool half_have_stored(uint64_t version) const;
  // Those that have answered far later than the others for a while.
  std::set<uint32_t> slow_nodes() const;
  // When a node last came, went or restarted.
  Time changed_at() const { return changed_at_; }
  uint64_t fetched_bytes() const { return fetched_bytes_; }
  Signal& reported() { return reported_; }

  // Polls more often for a moment.
  void hurry();
  void hurry(const pb::View& view);
  // While a group is stranded, polls carry a lease for its data buckets.
  void set_stranded(GroupId group, bool stranded);
  // No lease from this coordinator or an earlier one was granted after this time.
  Time last_grant(GroupId group) const;
  // Likewise for the lease that excuses buckets from updating the parity file.
  void set_excusing(bool excusing);
  Time last_excuse() const { return last_excuse_; }
  // Polls pass it on.
  bool parity_is_full = false;

 private:
  void watch(NodeId id);
  void hurry(NodeId id);
  Task<> keep_polling(NodeId id);
  Task<> give_time_to_join();
  Task<> learn_roll(const pb::Roll& theirs);
  Task<Status> poll(NodeId id);
  void take(Entry& entry, pb::Report report);
  Result<uint32_t> identify(const pb::NodeInfo& info) const;

  Runtime& runtime_;
  Caller& caller_;
  Ledger& ledger_;
  Time started_;
  std::map<NodeId, Entry> nodes_;
  // Each review looks these up several times for every seat.
  boost::unordered_flat_map<uint32_t, const Entry*> by_id_;
  boost::unordered_flat_map<std::pair<GroupId, uint32_t>, pb::BucketReport> buckets_;
  boost::unordered_flat_map<GroupId, uint64_t> parity_bytes_;
  std::set<GroupId> stranded_;
  std::map<GroupId, Time> last_grant_;
  bool excusing_ = false;
  Time last_excuse_ = started_;
  uint64_t fetched_bytes_ = 0;
  Time changed_at_;
  struct Haste {
    Signal begun;
    Time until;
  };
  std::map<NodeId, Haste> hastes_;
  Lock admitting_;
  Signal reported_;
  Scope awaiting_;
  Scope tasks_;
};

}  // namespace lhrs
