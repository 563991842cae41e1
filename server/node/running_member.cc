#include "server/node/running_member.h"

#include "server/bucket/background/stripe_compaction.h"
#include "server/bucket/bucket_writes.h"
#include "server/node/cloning.h"
#include "server/node/hedging.h"
#include "server/node/staging.h"
#include "server/recovery/comparison.h"
#include "server/schemes/schemes.h"
#include "server/store/cache/cold_reads.h"

namespace lhrs {

RunningMember::RunningMember(NodeContext& context, Shard& shard, const pb::View& view)
    : peers_(context, shard, view),
      shard_(shard),
      follower_(peers_),
      joint_decoder_(peers_),
      repairer_(peers_, joint_decoder_) {
  for (const auto& [number, column] : shard.columns()) {
    // Every member synced all that it had applied before the epoch began.
    if (!context.scheme->needs_stable_log(peers_)) shard.trim(number, column.applied(), true);
    const pb::Seat* leader = leader_of(view, number);
    require(leader != nullptr);
    if (peers_.is_self(*leader))
      (buckets_[number] = std::make_unique<Bucket>(peers_, number, make_bucket_scheme))
          ->start(tasks_);
  }
  tasks_.spawn(repairer_.run());
}

void RunningMember::end() {
  ended_ = true;
  tasks_.cancel();
  follower_.retire();
  for (auto& [column, bucket] : buckets_) bucket->leader().replicator().retire();
}

Bucket* RunningMember::bucket(uint32_t column) {
  const auto found = buckets_.find(column);
  return found == buckets_.end() ? nullptr : found->second.get();
}

std::vector<ColumnLeader*> RunningMember::leaders() {
  std::vector<ColumnLeader*> all;
  all.reserve(buckets_.size());
  for (auto& [column, bucket] : buckets_) all.push_back(&bucket->leader());
  return all;
}

Task<Result<Response>> RunningMember::serve(pb::MemberRequest request, Parts parts) {
  Response response;
  switch (request.operation_case()) {
    case pb::MemberRequest::kAppend:
      co_return co_await follower_.append(std::move(*request.mutable_append()), std::move(parts));
    case pb::MemberRequest::kFlush:
      co_return co_await follower_.flush(request.flush());
    case pb::MemberRequest::kStage:
      co_return co_await stage_stripes(peers_, leaders(), std::move(*request.mutable_stage()),
                                       std::move(parts));
    case pb::MemberRequest::kUnstage:
      if (bucket(request.unstage().column()) == nullptr) break;
      unstage(bucket(request.unstage().column())->leader(), request.unstage());
      co_return response;
    case pb::MemberRequest::kClone:
      co_return co_await stage_clones(peers_, leaders(), std::move(*request.mutable_clone()));
    case pb::MemberRequest::kKeepClones:
      co_return keep_clones(leaders(), request.keep_clones());
    case pb::MemberRequest::kAdoptClones:
      co_return co_await adopt_clones(leaders(), std::move(*request.mutable_adopt_clones()));
    case pb::MemberRequest::kCloseRanks:
      for (auto& [column, bucket] : buckets_)
        CO_TRY(co_await bucket->closer().close(request.close_ranks()));
      co_return response;
    case pb::MemberRequest::kListCells:
      co_await prefetch_ranks(shard_, Rank{request.list_cells().from()});
      co_return list_cells(shard_, request.list_cells());
    case pb::MemberRequest::kFindVoid:
      co_return co_await find_void_stripes(peers_, std::move(*request.mutable_find_void()));
    case pb::MemberRequest::kCompact:
      co_return co_await compact_stripes(peers_, std::move(*request.mutable_compact()));
    case pb::MemberRequest::kVacate:
      if (bucket(request.vacate().column()) == nullptr) break;
      co_return co_await vacate_stripes(bucket(request.vacate().column())->leader(),
                                        request.vacate());
    case pb::MemberRequest::kReadShares:
      if (request.read_shares().jointly())
        co_return co_await joint_decoder_.serve(std::move(*request.mutable_read_shares()));
      co_return co_await serve_shares(peers_, std::move(*request.mutable_read_shares()));
    case pb::MemberRequest::kClientReadShares: {
      request.mutable_client_read_shares()->clear_target();
      CO_LET(response,
             co_await serve_shares(peers_, std::move(*request.mutable_client_read_shares())));
      peers_.context().throttle.note_use(total_size(response.parts));
      peers_.runtime().meters().read_bytes += total_size(response.parts);
      co_return response;
    }
    case pb::MemberRequest::kListStamps:
      if (bucket(request.list_stamps().column()) == nullptr) break;
      if (request.list_stamps().ranks().empty())
        co_await prefetch_ranks(shard_, Rank{request.list_stamps().from()});
      co_return list_stamps(shard_, request.list_stamps());
    case pb::MemberRequest::kListChanges:
      if (bucket(request.list_changes().column()) == nullptr) break;
      co_return list_changes(shard_, request.list_changes());
    case pb::MemberRequest::kDisplace:
      if (bucket(request.displace()) == nullptr) break;
      co_return co_await displace_proposal(bucket(request.displace())->leader());
    case pb::MemberRequest::kScrub: {
      CO_LET(*response.reply.mutable_scrubbed(), co_await scrub(request.scrub()));
      co_return response;
    }
    case pb::MemberRequest::kStart:
      co_return response;
    default:
      break;
  }
  co_return invalid("a member cannot serve this request");
}

Task<Result<Response>> RunningMember::serve_hedged_read(pb::Access access) {
  if (ended_) co_return unavailable("the bucket's group is changing");
  co_return co_await answer_hedged_read(peers_, std::move(access));
}

Result<Response> RunningMember::hold_proposal(const pb::Access& access, const Parts& parts) {
  if (ended_) return unavailable("the bucket's group is changing");
  return follower_.hold_proposal(access, parts);
}

Task<Result<pb::Scrubbed>> RunningMember::scrub(const pb::Scrub& request) {
  auto outside = peers_.context().scheme->scrub(peers_, request);
  return outside ? std::move(*outside) : repairer_.scrub(Rank{request.from()});
}

bool RunningMember::at_rest() const {
  return (ended_ || repairer_.at_rest()) &&
         std::ranges::all_of(buckets_, [](const auto& bucket) { return bucket.second->at_rest(); });
}

void RunningMember::report(pb::MemberReport& report) const {
  for (const auto& [column, bucket] : buckets_) *report.add_buckets() = bucket->report();
  if (ended_) return;
  report.set_running_epoch(raw(epoch()));
  for (const NodeId node : peers_.unheard()) report.add_unheard(raw(node));
  report.set_repairing(repairer_.repairing());
  report.set_out_of_room(repairer_.out_of_room());
}

}  // namespace lhrs
