#pragma once

#include <deque>

#include "server/recovery/decoder.h"

namespace lhrs {

// Rebuilds all learners of a group from one reading of the survivors (5.1). They ask the same
// parity member, the hub. It decodes each record group for all of them at once, keeps the others'
// shares for a moment, and lets nobody get far ahead. A learner that asks for other ranks merely
// costs a reading of its own.
class JointDecoder {
 public:
  explicit JointDecoder(Peers& peers);

  // Given the first rank that this learner lacks, the one to start from: the highest of any
  // learner. Only the first call asks the others.
  Task<Rank> meet(Rank first);
  // As `decode`, for whole records of this member.
  Task<Result<std::vector<Held>>> decode_own(Question question);
  Task<Result<Response>> serve(pb::ReadShares request);

 private:
  struct Batch {
    uint64_t number = 0;
    std::vector<DeltaNumber> applied;
    std::map<Rank, Held> shares;
  };
  struct Learner {
    std::deque<Batch> kept;
    uint64_t made = 0;   // the number of the last batch
    uint64_t taken = 0;  // of the latest that it has taken from
    bool follows = true;
    std::optional<Rank> starts_at;

    bool is_far_behind() const;
  };

  bool learns_jointly() const;
  Task<Rank> agree_on_start(Position learner, Rank first);
  Task<Result<std::vector<Held>>> decode_for(Position target, Question question);
  Task<> await_turn(Position target, const Pieces& pieces);
  // Null if it is not kept, or has changed since.
  Batch* find_kept(Learner& learner, Rank rank) const;
  bool is_unchanged(Rank rank, const std::vector<DeltaNumber>& applied) const;
  Task<Result<std::vector<Held>>> decode_and_keep(Position target, Question question);

  Peers& peers_;
  const pb::Seat* hub_ = nullptr;  // null if each decodes alone
  std::map<Position, Learner> learners_;
  std::set<Rank> under_way_;
  bool has_met_ = false;
  Signal changed_;
};

}  // namespace lhrs
