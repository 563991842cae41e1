#pragma once

#include "server/group/peers.h"

namespace lhrs {

using Pieces = std::vector<pb::Piece>;

pb::Piece make_piece(Rank rank, uint32_t offset, uint32_t length);
inline pb::Piece whole_piece(Rank rank) { return make_piece(rank, 0, capacity_of(rank)); }

// Record recovery (5.2), while the group goes on writing. It computes what the member at `target`
// holds, from the other members, as of the Δ-records that this member has applied when it returns.
// A result without bytes cannot be decoded from the members of this epoch; one without cells is
// not even known to them. A member that does not see all columns can only ask for its own position,
// and the range of a share must start at a frame.
Task<Result<std::vector<Held>>> decode(Peers& peers, Position target, Pieces pieces);

// Those of the ranks that have a live record which only an absent member could still repair. Any
// change of such a rank would outdate what that member holds.
Task<Result<std::set<Rank>>> find_endangered(Peers& peers, std::vector<Rank> ranks);

// Answers another member's part of the above.
Task<Result<Response>> serve_shares(Peers& peers, pb::ReadShares request);

}  // namespace lhrs
