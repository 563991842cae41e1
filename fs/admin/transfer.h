#pragma once

#include "fs/admin/restorer.h"

namespace lhrs {

using StreamSink = std::function<Task<Status>(std::string)>;
// Gives the next bytes, and none at the end.
using StreamSource = std::function<Task<Result<std::string>>()>;

// With a base, only what has changed since that earlier snapshot.
Task<Status> send_snapshot(Client& client, pb::Snapshot snapshot, std::optional<pb::Snapshot> base,
                           StreamSink sink);
// The volume then has the snapshot, which it returns, and its live tree equals that.
Task<Result<pb::Snapshot>> receive_snapshot(Client& client, Restorer& restorer,
                                            StreamSource source);

}  // namespace lhrs
