#pragma once

#include "common/rpc/server.h"
#include "server/bucket/bucket.h"
#include "server/group/log_follower.h"
#include "server/recovery/repairer.h"

namespace lhrs {

// A member at work in one epoch: it leads some columns, follows the others, and repairs itself.
class RunningMember {
 public:
  RunningMember(NodeContext& context, Shard& shard, const pb::View& view);

  Epoch epoch() const { return peers_.epoch(); }
  bool ended() const { return ended_; }
  // Cancels all work. Only reads can follow, under a lease from the coordinator.
  void end();
  void spawn(Task<> task) { tasks_.spawn(std::move(task)); }

  // Null unless it leads the column.
  Bucket* bucket(uint32_t column);
  Task<Result<Response>> serve(pb::MemberRequest request, Parts parts);
  Task<Result<Response>> serve_hedged_read(pb::Access access);
  Result<Response> hold_proposal(const pb::Access& access, const Parts& parts);
  void report(pb::MemberReport& report) const;
  bool at_rest() const;
  const LogFollower& follower() const { return follower_; }

 private:
  std::vector<ColumnLeader*> leaders();
  Task<Result<pb::Scrubbed>> scrub(const pb::Scrub& request);

  Peers peers_;
  Shard& shard_;
  std::map<uint32_t, std::unique_ptr<Bucket>> buckets_;
  LogFollower follower_;
  JointDecoder joint_decoder_;
  Repairer repairer_;
  bool ended_ = false;
  Scope tasks_;
};

}  // namespace lhrs
