#pragma once

#include "common/rpc/server.h"
#include "server/bucket/bucket.h"
#include "server/recovery/repairer.h"

namespace lhrs {

// A member at work in one epoch: it leads some columns, follows the others, and repairs itself.
class Tenure {
 public:
  Tenure(Host& host, Shelf& shelf, const pb::View& view);

  uint64_t epoch() const { return peers_.view().epoch(); }
  bool running() const { return running_; }
  // Cancels all work. Only reads can follow, under a lease from the coordinator.
  void end();
  void spawn(Task<> task) { tasks_.spawn(std::move(task)); }

  Bucket* bucket(uint32_t column);
  Task<Result<Response>> serve(pb::MemberRequest request, Parts parts);
  // Answers a hedged read of a column that this member follows.
  Task<Result<Response>> read_around(pb::Access access);
  void report(pb::MemberReport& report) const;
  // When this member last extended the lease of each column's leader.
  const std::map<uint32_t, Time>& last_heard() const { return last_heard_; }

 private:
  Task<Result<Response>> append(pb::Append request, Parts parts);
  Task<Result<Response>> take_notice(pb::Append request);
  Task<Result<Response>> flush(pb::Flush request);

  Task<Result<pb::Scrubbed>> scrub(pb::Scrub request);
  // hedging.cc
  Task<Status> confirm_epoch(uint32_t without);
  // staging.cc
  Task<Result<Response>> stage(pb::Stage request, Parts shares);
  Task<Result<Response>> find_void(pb::Ranks request);

  Peers peers_;
  Shelf& shelf_;
  std::map<uint32_t, std::unique_ptr<Bucket>> buckets_;
  Repairer repairer_;
  std::map<uint32_t, Time> last_heard_;
  bool running_ = true;
  Scope tasks_;
};

}  // namespace lhrs
