#pragma once

#include "server/node/running_member.h"

namespace lhrs {

// One seat of one group, across epochs. It takes part in an epoch only after the coordinator has
// sealed it, prepared it and installed the view, in this order and in this run of the process.
class Member {
 public:
  Member(NodeContext& context, NodeStore& store, ShardId shard, pb::MemberRecord record);

  const Shard& shard() const { return shard_; }
  // No earlier epoch will be served again.
  Epoch promised() const { return promised_; }
  // Null before its first epoch, and between two.
  RunningMember* running() const { return running_.get(); }

  void serve(Call call);
  // Takes no further part until it is sealed again.
  void retire();
  // The group of `view` cannot form a new one. `since` is when the lease starts.
  void allow_reads(const pb::View& view, Time since);
  pb::MemberReport report() const;
  // Its report stays as it is until something marks it as active.
  bool at_rest() const { return !running_ || running_->at_rest(); }

 private:
  void mark_active() { context_.active_members.insert(id_of(shard_.record().group())); }
  void close_epoch();
  pb::Sealed holdings() const;
  Response seal(Epoch epoch);
  Task<Result<Response>> prepare(pb::Prepare request);
  Task<Result<Response>> install(pb::View view);
  template <class Change>
  void update_record(Change change);

  enum class Step : uint8_t { kIdle, kSealed, kPrepared, kInstalled, kStarted };

  NodeContext& context_;
  Shard shard_;
  Epoch promised_;
  bool crashed_;  // in the epoch of its view
  Step step_ = Step::kIdle;
  Time sealed_at_;
  // The end of the lease that this member may have granted to each column's leader.
  std::map<uint32_t, Time> granted_until_;
  std::unique_ptr<RunningMember> running_;
  Scope changing_;
};

}  // namespace lhrs
