#pragma once

#include "common/addressing/rollbacks.h"
#include "common/runtime/concurrency.h"
#include "server/bucket/clones/staged_cells.h"
#include "server/bucket/delta_builder.h"
#include "server/bucket/read_leases.h"
#include "server/group/replicator.h"

namespace lhrs {

// The one way to read and change a column at the member that leads it. Every part of a bucket
// works in the same three steps: `enter` takes the lock, `submit` applies a Δ-record, and
// `await_commit` lets others in and waits for the group.
class ColumnLeader {
 public:
  ColumnLeader(Peers& peers, uint32_t column);

  Peers& peers() const { return peers_; }
  uint32_t number() const { return column_; }
  BucketId id() const { return id_; }
  ColumnReader& reader() { return reader_; }
  Replicator& replicator() { return replicator_; }
  StagedCells& staged() { return staged_; }
  ReadLeases& read_leases() { return read_leases_; }
  const StoredColumn& column() const { return peers_.shard().column(column_); }
  const pb::BucketState& state() const { return column().record.state(); }
  bool owns(uint64_t hash) const { return peers_.shard().owns(column_, hash); }
  bool is_here(const pb::Site& site) const {
    return site.bucket() == raw(id_) && site.group_size() == peers_.group_size();
  }
  // That of the whole group, so that its columns share their ranks.
  uint32_t generation() const {
    return std::max(peers_.shard().generation(), replicator_.generation_seen());
  }
  bool has_closed(Rank rank) const {
    return is_closed(rank, generation(), peers_.shard().store().page_size());
  }
  // The bytes of the records that are larger than a page, or less.
  uint64_t slot_bytes() const;
  // Its own, and those of the buckets that have handed it records.
  Rollbacks rollbacks() const;
  // What every answer says about the bucket. That of a sync has the rollbacks.
  pb::Accessed describe(bool sync) const;

  // Waits until the bucket may answer, and takes the lock.
  Task<Result<Lock::Guard>> enter(bool to_write);
  // Nobody else enters while the epoch's first Δ-record is due to a proposal.
  Task<Result<Lock::Guard>> enter_for_proposal();
  // The same wait, for a request that must do without the lock.
  Task<Status> await_readable();
  DeltaBuilder new_delta() const { return {peers_, column_, generation()}; }
  // The caller holds the lock.
  DeltaNumber submit(DeltaBuilder& builder);
  DeltaNumber submit(pb::BucketState next);
  // For records that only change their ranks, so that no reader need wait.
  void submit_moves(DeltaBuilder& builder);
  // For a state in which the bucket owns other records. Nothing is answered until it is stable.
  void switch_to(pb::BucketState next) { switched_at_ = submit(std::move(next)); }
  // Lets others in, and waits until all that was applied is committed, or with `sync` stable.
  Task<Result<Response>> await_commit(Lock::Guard guard, bool sync);

  // Ends once a Δ-record names the record, or at the deadline.
  Task<> await_change(std::string name, Time deadline);

  // Notified when a Δ-record may have left something to clean up.
  Signal& cleanup_due() { return cleanup_due_; }
  Time last_removal() const { return last_removal_; }
  // Taken out of ranks that are still open, without a pause.
  uint64_t bytes_of_deletion_burst() const {
    return burst_generation_ == generation() ? burst_bytes_ : 0;
  }
  // Rises whenever other records may have become leftovers.
  uint64_t leftover_round() const { return leftover_round_; }
  // While records are copied to another bucket, this is told of each changed name.
  std::function<void(const std::string&)> on_change;

 private:
  Task<Status> await_proposal();
  void record_generation(pb::Delta& delta) const;
  void note_deletions(uint64_t bytes);

  Peers& peers_;
  uint32_t column_;
  BucketId id_;
  ColumnReader reader_;
  Replicator replicator_;
  StagedCells staged_;
  ReadLeases read_leases_;
  Lock lock_;
  DeltaNumber switched_at_{};
  std::multimap<std::string, Signal*> watchers_;
  Signal cleanup_due_;
  Time last_removal_;
  uint64_t burst_bytes_ = 0;
  uint32_t burst_generation_ = 0;
  uint64_t leftover_round_ = 0;
};

}  // namespace lhrs
