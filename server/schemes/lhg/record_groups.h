#pragma once

#include "server/group/peers.h"
#include "server/schemes/lhg/parity_file.h"

// What LH*g does with whole record groups.
namespace lhrs {

// Record recovery (A7), at the witness, which knows the key's rank and so needs no scan. It is as
// `decode` for the data member of that column.
Task<Result<std::vector<Held>>> recover_records(Peers& peers, uint32_t column,
                                                std::vector<pb::Piece> pieces);

// Recovery of a parity bucket (A5). Scans both files, and encodes each parity record that such a
// bucket would own if it does not match its members: by their versions, or also by their bytes.
Task<Result<pb::Scrubbed>> audit_parity(NodeContext& context, ScanTarget bucket,
                                        bool versions_only);

}  // namespace lhrs
