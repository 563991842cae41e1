#pragma once

#include "server/group/peers.h"

// Asks the members of a group for the shares that a decoding needs.
namespace lhrs {

using Pieces = std::vector<pb::Piece>;

// One member's shares, and how far it had applied each column when it read them.
struct Answer {
  Position position{};
  std::vector<DeltaNumber> applied;
  std::vector<Held> held;
};
using Answers = std::vector<Answer>;

struct Question {
  Pieces pieces;
  Priority priority = Priority::kUser;
  bool jointly = false;  // see joint_decoder.h
};

std::vector<DeltaNumber> applied_in(const Shard& shard);
// Active members other than the target: this one first, since it costs nothing, then data buckets.
std::vector<const pb::Seat*> sources_for(const Peers& peers, std::optional<Position> target);

// Enough to give the target's shares, if the members of this epoch have that much.
Task<Result<Answers>> collect_shares(Peers& peers, Position target, const Question& question);
// Has a parity member decode them.
Task<Result<Answers>> delegate_to(Peers& peers, const pb::Seat& seat, Position target,
                                  const Question& question);

}  // namespace lhrs
