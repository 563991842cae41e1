#pragma once

#include "common/addressing/cluster_map.h"
#include "common/client/client.h"
#include "common/rpc/caller.h"
#include "server/group/pacer.h"
#include "server/store/shelf.h"

namespace lhrs {

// How long a handler waits for its group before it tells the caller to try again.
inline constexpr Duration kPatience = 2s;

// What a node lends to its members.
struct Host {
  Runtime& runtime;
  Caller& caller;
  const ClusterMap& map;
  Client& client;  // for schemes whose buckets call other groups
  NodeId node{};
  uint64_t fetched_bytes = 0;  // by learners and repairs
  Pacer pacer{runtime, map};
  Time excused_until;           // under lhg, from updating the parity file
  bool parity_is_full = false;  // under lhg, a node of that file is
};

// One member's group during one epoch.
class Peers {
 public:
  Peers(Host& host, Shelf& shelf, pb::View view)
      : host_(host), shelf_(shelf), view_(std::move(view)) {}

  Host& host() const { return host_; }
  Runtime& runtime() const { return host_.runtime; }
  Shelf& shelf() const { return shelf_; }
  const pb::View& view() const { return view_; }
  uint32_t group_size() const { return shelf_.group_size(); }
  bool is_self(const pb::Seat& seat) const { return seat.node() == raw(host_.node); }
  // Nobody is away who could help to decode a record, so a failure to do so is final.
  bool all_present() const;
  Time patience() const { return runtime().now() + kPatience; }

  Task<Result<Response>> call(const pb::Seat& seat, pb::MemberRequest request, Parts parts = {});
  // Nodes that have failed every call for a while.
  std::vector<uint32_t> unheard() const;

 private:
  struct Silence {
    Time since;
    Time last;
  };
  Host& host_;
  Shelf& shelf_;
  pb::View view_;
  std::map<uint32_t, Silence> silent_;
};

// Δ-records as a message with its parts, and back.
void pack(const Delta& delta, pb::Append& append, Parts& parts);
Result<std::vector<Delta>> unpack(pb::Append append, const Parts& parts);

}  // namespace lhrs
