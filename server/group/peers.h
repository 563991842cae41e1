#pragma once

#include "common/addressing/cluster_map.h"
#include "common/client/client.h"
#include "common/rpc/caller.h"
#include "server/group/node_scheme.h"
#include "server/group/throttle.h"
#include "server/store/shard.h"

namespace lhrs {

// How long a handler waits for its group before it tells the caller to try again.
inline constexpr Duration kPatience = 2s;

// What a node lends to its members.
struct NodeContext {
  Runtime& runtime;
  Caller& caller;
  const ClusterMap& map;
  Client& client;  // for schemes whose buckets call other groups
  NodeId node{};
  uint64_t fetched_bytes = 0;  // by learners and repairs
  // The groups whose member may have changed, come or gone since the last report.
  std::set<GroupId> active_members;
  // Null if the node has no member of the group. It must not be kept across a `co_await`.
  std::function<const Shard*(GroupId)> find_shard;
  std::function<void(pb::Voucher)> send_voucher;
  Throttle throttle{runtime, map};
  Signal map_changed{runtime};         // if the volume has ever had a snapshot
  std::unique_ptr<NodeScheme> scheme;  // once the node knows its volume
};

// One member's group during one epoch.
class Peers {
 public:
  Peers(NodeContext& context, Shard& shard, pb::View view)
      : context_(context), shard_(shard), view_(std::move(view)) {}

  NodeContext& context() const { return context_; }
  Runtime& runtime() const { return context_.runtime; }
  Shard& shard() const { return shard_; }
  const pb::View& view() const { return view_; }
  Epoch epoch() const { return epoch_of(view_); }
  FileId file() const { return id_of(view_.group()).file; }
  uint32_t group_size() const { return shard_.group_size(); }
  bool is_self(const pb::Seat& seat) const { return node_of(seat) == context_.node; }
  // Nobody is away who could help to decode a record, so a failure to do so is final.
  bool all_present() const;
  Time patience() const { return runtime().now() + kPatience; }

  Task<Result<Response>> call(const pb::Seat& seat, pb::MemberRequest request, Parts parts = {});
  // Nodes that have failed every call for a while.
  std::vector<NodeId> unheard() const;

 private:
  struct Silence {
    Time since;
    Time last;
  };
  NodeContext& context_;
  Shard& shard_;
  pb::View view_;
  std::map<NodeId, Silence> silent_;
};

// Δ-records as a message with its parts, and back.
void pack(const Delta& delta, pb::Append& append, Parts& parts);
Result<std::vector<Delta>> unpack(pb::Append append, const Parts& parts);

}  // namespace lhrs
