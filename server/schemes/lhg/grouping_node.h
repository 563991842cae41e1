#pragma once

#include "server/group/peers.h"

namespace lhrs {

// A node's part in LH*g, where the parity of `blocks` lies in the parity file.
class GroupingNode final : public NodeScheme {
 public:
  explicit GroupingNode(NodeContext& context) : context_(context) {}

  // The parity file is away, and the coordinator lets buckets go on without updating it.
  bool bypasses_parity() const { return context_.runtime.now() < bypass_until_; }
  bool parity_is_full() const { return parity_is_full_; }

  void on_poll(const pb::Poll& poll, bool clock_is_ours) override;
  bool calls_other_groups() const override { return true; }
  Status admit(const pb::Access& request, Time polled_at) const override;
  bool needs_stable_log(const Peers& peers) const override {
    return peers.file() == FileId::kBlocks;
  }
  bool lacks_outside_parity(const Peers& peers) const override {
    return peers.file() == FileId::kBlocks && context_.map.volume().unprotected();
  }
  std::optional<Task<Result<std::vector<Held>>>> decode(
      Peers& peers, Position target, const std::vector<pb::Piece>& pieces) override;
  std::optional<Task<Result<pb::Scrubbed>>> scrub(Peers& peers, const pb::Scrub& request) override;

 private:
  NodeContext& context_;
  Time bypass_until_;
  bool parity_is_full_ = false;
};

}  // namespace lhrs
