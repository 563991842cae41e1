#pragma once

#include "server/group/replicator.h"
#include "server/schemes/lhg/grouping_node.h"
#include "server/schemes/lhg/parity_file.h"

namespace lhrs {

// Takes a primary bucket's changes to the parity file of LH*g. It sends only what is stable, so no
// power cut leaves the parity ahead; and until the parity has a change on disk, the bucket and its
// witness keep the Δ-record, so the change survives a loss all along.
class ParityUpdater {
 public:
  ParityUpdater(const GroupingNode& node, Peers& peers, Replicator& replicator, uint32_t column);
  void start(Scope& scope);

  bool idle() const { return delivered_ == replicator_.applied() && freed_.empty(); }
  // Δ-records up to here were never delivered, so they lead from no version that the parity has.
  DeltaNumber skipped() const { return skipped_; }
  // Waits until all that is stable is delivered.
  Task<Status> drain();

 private:
  Task<> keep_delivering();
  Task<Status> deliver(std::set<Rank> ranks, DeltaNumber through);
  Task<Status> update_parity(Rank rank, DeltaNumber through);
  Task<Status> await_bypass();
  Task<> keep_releasing();

  const GroupingNode& node_;
  Peers& peers_;
  Replicator& replicator_;
  uint32_t column_;
  ParityFile file_;
  DeltaNumber delivered_;
  DeltaNumber skipped_{};
  DeltaNumber wanted_{};
  uint64_t updates_ = 0;
  // Ranks of other buckets whose records are deleted (4.3), with the records' hashes.
  std::map<Rank, uint64_t> freed_;
};

}  // namespace lhrs
