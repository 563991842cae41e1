#pragma once

#include "common/addressing/rollbacks.h"
#include "common/runtime/concurrency.h"
#include "server/bucket/editor.h"
#include "server/group/replicator.h"

namespace lhrs {

// A stripe of segments has one record, whatever its column.
inline uint64_t checksum_in(const pb::Stage::Stripe& stripe, uint32_t column) {
  return stripe.checksums(stripe.checksums_size() == 1 ? 0 : static_cast<int>(column));
}

// A data bucket during one epoch, at the member that leads its column. As it stands it is one of
// LH*RS; the other schemes replace its virtual steps.
class Bucket {
 public:
  // The request belongs to another bucket.
  struct Forward {
    pb::Site next;
    pb::FileState shape;
  };
  using Outcome = std::variant<Response, Forward>;

  Bucket(Peers& peers, uint32_t column);
  virtual ~Bucket() = default;
  virtual void start(Scope& scope);

  virtual Task<Result<Outcome>> serve(const pb::Access& access, const Parts& parts);
  // Gives each stripe a hidden cell in this column.
  Task<Status> stage(const pb::Stage& request);
  virtual pb::BucketReport report() const;
  Replicator& replicator() { return replicator_; }
  const pb::BucketState& state() const { return column().record.state(); }

 protected:
  using Changes = google::protobuf::RepeatedPtrField<pb::Change>;

  virtual Task<Result<Response>> dispatch(const pb::Access& access, const Parts& parts,
                                          Lock::Guard guard);
  virtual Task<Status> edit(Editor& editor, const Changes& changes, const Parts& parts);
  // Only changes that lead to freed space are taken.
  virtual bool full() const { return replicator_.full(); }
  // The giver's side of a step: each batch before it is sent, the moment before the switch, and
  // each record that it no longer owns.
  virtual Task<Status> ready_batch(pb::Import& batch, Parts& parts, const pb::Reshape& step);
  virtual Task<Status> ready_switch() { co_return Ok{}; }
  virtual Task<Status> disown(Editor& editor, const Located& record) {
    return editor.erase(record);
  }
  // The receiver's side.
  virtual Task<Status> take_in(Editor& editor, const pb::Import& request, const Parts& parts) {
    return edit(editor, request.changes(), parts);
  }
  // Those of the stripes that will never hold a live record again.
  virtual Task<Result<std::set<Rank>>> find_void(const std::vector<Rank>& ranks);

  const Shelf::Column& column() const { return peers_.shelf().column(column_); }
  bool owns(uint64_t hash) const { return peers_.shelf().owns(column_, hash); }
  Outcome forward(const pb::Access& access) const;
  // Waits until the bucket may answer, and takes the lock.
  Task<Result<Lock::Guard>> enter(bool to_write);
  uint64_t submit(Editor& editor);
  Task<Result<Response>> settle(Lock::Guard guard, bool sync);
  // Makes the imported records its own, if the step names it as the receiver.
  Task<Status> take_over(const pb::FileState& shape);

  Peers& peers_;
  uint32_t column_;
  BucketId id_;
  ColumnReader reader_;
  Replicator replicator_;
  // The Δ-record that last changed what it owns. Nothing is answered until it is stable.
  uint64_t switched_at_ = 0;

 private:
  class Export;

  bool is_here(const pb::Site& site) const {
    return site.bucket() == raw(id_) && site.group_size() == peers_.group_size();
  }
  uint64_t submit(pb::BucketState next);
  // Its own, and those of the buckets that have handed it records.
  Rollbacks rollbacks() const;

  // bucket_reads.cc
  Task<Result<Response>> read(const pb::Read& request, Lock::Guard guard);
  // Up to `limit` owned records of the range, and as many bytes as one message should carry.
  // Returns the name from which more may follow.
  std::optional<std::string> list(const pb::Read& request, size_t limit,
                                  std::vector<Located>& found) const;
  Task<Result<bool>> holds(const pb::Condition& condition);

  // bucket.cc
  Task<Result<Response>> write(const pb::Write& request, const Parts& parts, Lock::Guard guard);
  Task<Result<pb::Receipt>> apply(const pb::Write& request, const Parts& parts);
  Task<Status> plan(Editor& editor, const pb::Write& request, const Parts& parts);

  void note(const pb::Access& access);

  // export.cc
  Task<Status> give(const pb::Reshape& request);

  // reshaping.cc
  Task<Result<Response>> reshape(const pb::Reshape& request);
  Task<Result<Response>> restart_import(const pb::Import& request, Lock::Guard guard);
  Task<Result<Response>> import(const pb::Import& request, const Parts& parts, Lock::Guard guard);

  // tidying.cc
  bool untidy() const;
  bool may_compact() const;
  Task<> keep_tidy();
  Task<Status> drop_leftovers();
  Task<Result<uint64_t>> drop_slice(std::string& cursor, uint64_t round, bool& more);
  Task<Result<uint64_t>> compact_slice();
  // Takes the ranks that must stay as they are until an absent member is back.
  Task<Status> leave_out_endangered(std::vector<Rank>& ranks);

  // salvage.cc
  Task<> salvage();
  Task<Status> salvage_slice(std::string& cursor);

  // stripes.cc
  Task<> keep_sweeping();
  Task<Status> sweep(const std::vector<Rank>& ranks);
  // Takes ranks from the back, as far as one Δ-record should reach.
  Task<Result<uint64_t>> sweep_slice(std::vector<Rank>& ranks, const std::set<Rank>& void_ranks);
  bool is_older(const pb::Cell& cell, Duration age) const;
  bool neighbours_give_next() const;

  Lock lock_;
  uint64_t exports_ = 0;
  uint64_t leftover_rounds_ = 0;
  // Told of each changed name while records are copied to another bucket.
  std::function<void(const std::string&)> on_change_;
  Time last_removal_;
  Signal removed_;
  // How far the column was at each recent sweep.
  std::deque<std::pair<Time, uint64_t>> sweeps_;
  Time spare_dead_until_;
  std::set<Rank> endangered_;
};

}  // namespace lhrs
