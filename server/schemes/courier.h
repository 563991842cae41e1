#pragma once

#include "server/group/replicator.h"
#include "server/parity/parity_file.h"

namespace lhrs {

// Takes a primary bucket's changes to the parity file of LH*g. It sends only what is stable, so no
// power cut leaves the parity ahead; and until the parity has a change on disk, the bucket and its
// witness keep the Δ-record, so the change survives a loss all along.
class Courier {
 public:
  Courier(Peers& peers, Replicator& replicator, uint32_t column);
  void start(Scope& scope);

  bool idle() const { return delivered_ == replicator_.applied() && freed_.empty(); }
  // Δ-records up to here were never delivered, so they lead from no version that the parity has.
  uint64_t skipped() const { return skipped_; }
  // Waits until all that is stable is delivered.
  Task<Status> drain();

 private:
  Task<> keep_delivering();
  Task<Status> deliver(std::set<Rank> ranks, uint64_t through);
  Task<Status> update_parity(Rank rank, uint64_t through);
  bool excused() const { return peers_.runtime().now() < peers_.host().excused_until; }
  Task<Status> await_excuse();
  Task<> keep_releasing();

  Peers& peers_;
  Replicator& replicator_;
  uint32_t column_;
  ParityFile file_;
  uint64_t delivered_;
  uint64_t skipped_ = 0;
  uint64_t wanted_ = 0;
  uint64_t updates_ = 0;
  // Ranks of other buckets whose records are deleted (4.3), with the records' hashes.
  std::map<Rank, uint64_t> freed_;
};

}  // namespace lhrs
