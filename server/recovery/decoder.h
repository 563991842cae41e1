#pragma once

#include "server/recovery/gathering.h"

namespace lhrs {

pb::Piece make_piece(Rank rank, uint32_t offset, uint32_t length);
inline pb::Piece whole_piece(Rank rank) { return make_piece(rank, 0, capacity_of(rank)); }

// Record recovery (5.2), while the group goes on writing. It computes what the member at `target`
// holds, from the other members, as of the Δ-records that this member has applied when it returns.
// A result without bytes cannot be decoded from the members of this epoch; one without cells is
// not even known to them. A member that does not see all columns can only ask for its own position,
// and the range of a share must start at a frame.
Task<Result<std::vector<Held>>> decode(Peers& peers, Position target, Pieces pieces,
                                       Priority priority = Priority::kUser);
// The same for whole records of several learners, from one reading. Only a parity member can.
Task<Result<std::map<Position, std::vector<Held>>>> decode_each(Peers& peers,
                                                                std::vector<Position> learners,
                                                                Question question);
// The same for whole records of this member, which that parity member decodes.
Task<Result<std::vector<Held>>> decode_at(Peers& peers, const pb::Seat& seat, Question question);

// Those of the ranks that have a live record which only an absent member could still repair. Any
// change of such a rank would outdate what that member holds.
Task<Result<std::set<Rank>>> find_endangered(Peers& peers, std::vector<Rank> ranks);

// Answers another member's part of the above.
Task<Result<Response>> serve_shares(Peers& peers, pb::ReadShares request);
Question question_in(const pb::ReadShares& request);
// The shares must be as of now.
Response answer_with(const Peers& peers, std::vector<Held> held, bool column_only = false);

}  // namespace lhrs
