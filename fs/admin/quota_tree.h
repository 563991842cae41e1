#pragma once

#include "fs/metadata/catalog.h"

namespace lhrs {

// Both change every inode below the directory, while mounts go on. One that is interrupted is
// finished by calling it again.

// A limit that is left out stays as it was.
Task<Status> set_quota(Catalog& catalog, InodeId directory, std::optional<uint64_t> max_bytes,
                       std::optional<uint64_t> max_files);
// ENODATA, here and below, if the directory has none.
Task<Status> remove_quota(Catalog& catalog, InodeId directory);
Task<Result<QuotaStanding>> get_quota(Catalog& catalog, InodeId directory);

}  // namespace lhrs
