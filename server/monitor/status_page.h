#pragma once

#include "common/base/result.h"
#include "common/web/http_server.h"
#include "proto/wire.pb.h"
#include "server/coordinator/status/group_picture.h"

namespace lhrs {

// One document without scripts. If it is `live`, it loads itself again every few seconds.
Document status_page(const Result<pb::VolumeStatus>& status,
                     const std::vector<GroupPicture>& groups, bool live);

}  // namespace lhrs
