#pragma once

#include "server/bucket/column_leader.h"

namespace lhrs {

// The steps of a bucket that depend on the scheme. This class is LH*RS.
class BucketScheme {
 public:
  using Changes = google::protobuf::RepeatedPtrField<pb::Change>;

  explicit BucketScheme(ColumnLeader& leader) : leader_(leader), peers_(leader.peers()) {}
  virtual ~BucketScheme() = default;
  virtual void start(Scope& /*scope*/) {}
  virtual void add_to(pb::BucketReport& /*report*/) const {}

  // Requests. A scheme may refuse some, and have some of its own: those that are answered without
  // the lock, and those that `apply` takes under it.
  virtual Status admit(const pb::Access& /*access*/) const { return Ok{}; }
  virtual bool needs_lock(const pb::Access& /*access*/) const { return true; }
  virtual Task<Result<Response>> answer(const pb::Access& access);
  virtual bool apply(const pb::Access& /*access*/) { return false; }

  // Writes. While the bucket is full, it takes only those that lead to freed space.
  virtual Task<Status> edit(DeltaBuilder& builder, const Changes& changes, const Parts& parts);
  virtual bool full() const { return leader_.replicator().full(); }

  // The sender's side of a split or merge: each batch before it is sent, the moment before the
  // switch, and each record that the bucket no longer owns.
  virtual Task<Status> ready_batch(pb::Import& batch, Parts& parts, const pb::Reshape& step);
  virtual Task<Status> ready_switch() { co_return Ok{}; }
  virtual Task<Status> disown(DeltaBuilder& builder, const Located& record) {
    return builder.erase(record);
  }
  // The receiver's side.
  virtual Task<Status> take_in(DeltaBuilder& builder, const pb::Import& request,
                               const Parts& parts) {
    return edit(builder, request.changes(), parts);
  }

  // Those of the stripes that will never hold a live record again.
  virtual Task<Result<std::set<Rank>>> find_void(const std::vector<Rank>& ranks);

  // A salvage waits for parity outside the group that is away, unless that was given up too.
  enum class OutsideParity : uint8_t { kNotMissing, kAway, kGivenUp };
  virtual OutsideParity outside_parity() const { return OutsideParity::kNotMissing; }

 protected:
  ColumnLeader& leader_;
  Peers& peers_;
};

}  // namespace lhrs
