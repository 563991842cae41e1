#include "server/schemes/lhg/grouping_node.h"

#include "server/schemes/lhg/record_groups.h"

namespace lhrs {

void GroupingNode::on_poll(const pb::Poll& poll, bool clock_is_ours) {
  if (poll.bypass_parity() && clock_is_ours) bypass_until_ = Time(Duration(poll.clock())) + kLease;
  parity_is_full_ = poll.parity_is_full();
}

// A bucket of the parity file has no group that could tell it that it was replaced.
Status GroupingNode::admit(const pb::Access& request, Time polled_at) const {
  if (request.relay() && request.file() == raw(FileId::kParity) &&
      context_.runtime.now() > polled_at + kLease)
    return unavailable("this node has not heard from a coordinator");
  return Ok{};
}

std::optional<Task<Result<std::vector<Held>>>> GroupingNode::decode(
    Peers& peers, Position target, const std::vector<pb::Piece>& pieces) {
  if (peers.file() != FileId::kBlocks || !peers.shard().is_parity() ||
      !is_data(target, peers.group_size()))
    return std::nullopt;
  return recover_records(peers, raw(target), pieces);
}

std::optional<Task<Result<pb::Scrubbed>>> GroupingNode::scrub(Peers& peers,
                                                              const pb::Scrub& request) {
  if (peers.file() != FileId::kParity) return std::nullopt;
  return audit_parity(context_, {peers.shard().bucket_at(0), std::min(request.level(), 31U)},
                      request.versions_only());
}

}  // namespace lhrs
