#include "server/bucket/bucket_scheme.h"

#include "common/rpc/handshake.h"

namespace lhrs {

Task<Result<Response>> BucketScheme::answer(const pb::Access& /*access*/) {
  co_return invalid("the volume's scheme has no such request");
}

Task<Status> BucketScheme::edit(DeltaBuilder& builder, const Changes& changes, const Parts& parts) {
  CO_TRY(check_changes(changes, parts, peers_.shard().store().ranks().largest_record()));
  auto payload = parts.begin();
  for (const pb::Change& change : changes) {
    // The bytes around the update would read as zeros, where they may have been lost.
    if (leader_.state().lost() && change.kind() == pb::Change::UPDATE &&
        !leader_.reader().find(change.key().name())) {
      co_return undecodable();
    }
    CO_TRY(co_await builder.add(change, *payload++));
    // It could never reach the other members.
    if (total_size(builder.delta.payloads) > kLargestFrame * 3 / 4)
      co_return invalid("a batch changes too much");
  }
  co_return Ok{};
}

// The receiver gives them ranks of its own.
Task<Status> BucketScheme::ready_batch(pb::Import& batch, Parts& /*parts*/,
                                       const pb::Reshape& /*step*/) {
  for (pb::Change& change : *batch.mutable_changes()) {
    change.clear_rank();
    change.clear_cell();
  }
  co_return Ok{};
}

Task<Result<std::set<Rank>>> BucketScheme::find_void(const std::vector<Rank>& ranks) {
  std::set<Rank> found;
  const pb::Seat* parity = active_parity(peers_.view());
  if (parity == nullptr) co_return found;
  pb::MemberRequest request;
  for (const Rank rank : ranks) request.mutable_find_void()->add_ranks(raw(rank));
  CO_LET(const Response response, co_await peers_.call(*parity, std::move(request)));
  for (const uint64_t rank : response.reply.ranks().ranks()) found.insert(Rank{rank});
  co_return found;
}

}  // namespace lhrs
